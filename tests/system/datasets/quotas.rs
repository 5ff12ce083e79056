//! Quotas, and the ways that might lead round them.

use super::{assert_usage, listed};
use crate::support::{Lab, MIB, Volume, wait_until};

const OVER: &[&str] = &["Disk quota exceeded"];

#[test]
fn nothing_grows_past_a_quota_and_all_else_works_at_it() {
    let lab = Lab::new();
    let volume = Volume::mounted(&lab, "");
    lab.sh("gfrfs dataset create vol home quota=8M; gfrfs dataset create vol home/a; head -c 8M /dev/urandom >noise");
    lab.run("cat noise noise | dd of=mnt/home/a/file bs=1M iflag=fullblock").fails(1, OVER);
    assert_eq!(
        lab.sh("cmp noise mnt/home/a/file; df -B1M --output=size,avail mnt/home/a | xargs"),
        "1M-blocks Avail 8 0"
    );
    lab.sh("truncate -s 1G mnt/home/sparse; cp noise mnt/outside");
    let mapped = r#"python3 -c "
import mmap
file = open('mnt/home/sparse', 'r+b')
pages = mmap.mmap(file.fileno(), 4096)
pages[0] = 1
pages.flush()""#;
    for script in [
        "dd if=noise of=mnt/home/sparse bs=1 count=1 conv=notrunc",
        "cp mnt/outside mnt/home/",
        "fallocate -l 1M mnt/home/allocated",
        mapped,
    ] {
        lab.run(script).fails(1, OVER);
    }
    lab.sh("gfrfs snapshot create mnt/home/a full");
    lab.run("gfrfs dataset create vol home/b --from home/a@full").fails(1, &["quota"]);
    lab.run("gfrfs set mnt/home quota=1M").fails(0, &["uses 8.00 MiB", "quota of 1.00 MiB"]);
    lab.sh("dd if=noise of=mnt/home/a/file conv=notrunc bs=1M; truncate -s 100 mnt/home/a/file
        rm mnt/home/sparse; echo fits >mnt/home/small; sync mnt");
    assert_eq!(listed(&lab, "home")["quota_bytes"], MIB);
    volume.crash();
    volume.mount();
    assert_usage(&lab, "home");
}

#[test]
fn usage_is_exact_after_a_crash_amongwriters() {
    let lab = Lab::new();
    let volume = Volume::mounted(&lab, "");
    lab.sh("gfrfs dataset create vol a; gfrfs dataset create vol a/b; gfrfs set vol quota=1G");
    let writers = ["a", "a/b"].map(|set| {
        lab.spawn(&format!(
            "for n in $(seq 9999); do head -c $RANDOM /dev/urandom >mnt/{set}/$((n % 9)); sync mnt; touch {}-$n; done",
            set.len()
        ))
    });
    wait_until("both have written", || lab.path("1-30").exists() && lab.path("3-30").exists());
    lab.sh("exec 3<mnt/a/1 4<mnt/a/b/1; rm mnt/a/1 mnt/a/b/1; sync mnt");
    volume.crash();
    drop(writers);
    volume.mount();
    [".", "a", "a/b"].into_iter().for_each(|path| assert_usage(&lab, path));
}
