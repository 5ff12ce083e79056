//! Times, set-id bits and capabilities.

use std::fs::File;
use std::io::Write;
use std::os::unix::fs::MetadataExt;

use rustix::fs::{FallocateFlags, Timespec, Timestamps, UTIME_NOW};

use crate::support::{Lab, Volume};

#[test]
fn times_never_run_backwards() {
    const NOW: Timespec = Timespec { tv_sec: 0, tv_nsec: UTIME_NOW };
    let lab = Lab::new();
    let volume = Volume::mounted(&lab, "");
    let changes: [fn(&File); 5] = [
        |_| {},
        |mut file| file.write_all(b"x").unwrap(),
        |file| file.set_len(100).unwrap(),
        |file| rustix::fs::fallocate(file, FallocateFlags::empty(), 0, 200).unwrap(),
        |file| {
            rustix::fs::futimens(file, &Timestamps { last_access: NOW, last_modification: NOW })
                .unwrap()
        },
    ];
    let mut last = (0, 0);
    for number in 0..100 {
        let file = File::create(volume.path(number.to_string())).unwrap();
        for (step, change) in changes.iter().enumerate() {
            change(&file);
            let found = file.metadata().unwrap();
            let modified = (found.mtime(), found.mtime_nsec());
            assert!(modified > last, "step {step}: {modified:?} after {last:?}");
            assert_eq!(modified, (found.ctime(), found.ctime_nsec()));
            last = modified;
        }
    }
}

/// Runs a script in a volume and in an ext4, and returns what it must print in both.
fn same_as_on_ext4(lab: &Lab, script: &str) -> String {
    Volume::mounted(lab, "");
    lab.ext4_disk("ext4", 16);
    let [found, expected] = ["mnt", "ext4"].map(|dir| lab.sh(&format!("cd {dir}; {script}")));
    let differ: Vec<_> = found.lines().zip(expected.lines()).filter(|(a, b)| a != b).collect();
    assert!(differ.is_empty(), "{differ:#?}");
    found
}

#[test]
fn set_id_bits_are_cleared_as_on_ext4() {
    let lab = Lab::new();
    let found = same_as_on_ext4(
        &lab,
        r#"for who in 0:0 1:1 1:1,50 2:2 2:2,50; do
            groups=${who#*:}
            for mode in 6777 6666 2666 4666; do
                for change in 'echo x >>f' ': >f' 'truncate -s 9 f' 'fallocate -l 9000 f' \
                    'fallocate -p -l 1 f' 'dd if=/dev/zero of=f count=1 conv=notrunc oflag=direct' \
                    'chown 1 f' 'chgrp 1 f' 'perl -e "chown -1, -1, q(f)"' 'touch f'; do
                    echo text >f; chown 1:50 f; chmod $mode f
                    done=yes
                    setpriv --reuid ${who%:*} --regid ${groups%,*} --groups $groups \
                        sh -c "$change" 2>/dev/null || done=no
                    echo "$who $mode $change: $done $(stat -c %a f)"
                done
            done
        done"#,
    );
    assert!(found.contains("1:1 6777 echo x >>f: yes 777"), "{found}");
}

#[test]
fn capabilities_are_cleared_as_on_ext4() {
    let lab = Lab::new();
    let found = same_as_on_ext4(
        &lab,
        r#"seq 2000 >source
        for who in '--reuid 0' '--reuid 1' '--reuid 2' '--bounding-set -fsetid' \
            '--reuid 2 --inh-caps +fsetid --ambient-caps +fsetid'; do
            for mode in 777 6777; do
                for change in 'echo x >>f' ': >f' 'truncate -s 9 f' 'fallocate -l 9000 f' \
                    'fallocate -p -l 1 f' 'dd if=source of=f count=1 conv=notrunc oflag=direct' \
                    'xfs_io -c "copy_range source" f' 'xfs_io -c "mmap 0 4k" -c "mwrite 0 1" -c "msync -s" f' \
                    'chown 1 f' 'chgrp 50 f' 'perl -e "chown -1, -1, q(f)"' 'touch f' 'chmod u-w f' \
                    '+a; echo x >>f' '+a; exec 3<>f' '+a; chown 1 f' '+a; perl -e "open F, q(+>>f); syswrite F, 1"'; do
                    # ext4 refuses this one, and on FUSE the kernel removes the attribute before it asks.
                    [[ $who$mode$change != *'reuid 2'*6777*'chown -1'* ]] || continue
                    rm -f f; echo text >f; chown 1:50 f; chmod $mode f
                    setfattr -n security.capability -v 0x0100000200200000000000000000000000000000 f
                    [[ $change != +a* ]] || chattr +a f
                    done=yes
                    setpriv $who --regid 50 --clear-groups sh -c "${change#+a;}" 2>/dev/null || done=no
                    echo "$who $mode $change: $done $(stat -c %a f) $(getfattr -m capability f | grep -c security)"
                    [[ $change != +a* ]] || chattr -a f
                done
            done
        done"#,
    );
    assert!(found.contains("0 6777 echo x >>f: yes 6777 0"), "{found}");
    assert!(found.contains("0 6777 touch f: yes 6777 1"), "{found}");
}
