//! The Debian package, and the manual.

use super::overlay;
use crate::support::Lab;

#[test]
fn the_package_holds_all_that_the_main_job_needs() {
    let lab = Lab::new();
    let package = lab.sh(r#""$REPO/scripts/package" --binary "$(command -v gfrfs)" --out ."#);
    overlay(&lab);
    let depends = lab.sh(&format!("dpkg-deb --field {package} Depends"));
    assert!(depends.contains("libc6") && depends.contains("fuse3"), "{depends}");
    lab.sh(&format!(
        r#"dpkg-deb --raw-extract {package} unpacked; cp -a unpacked/{{usr,etc}} /
           PATH=/usr/bin:/usr/sbin; unset REPO
           unpacked/DEBIAN/postinst configure; id gfrfs
           ls /usr/lib/systemd/system/gfrfs-{{mount@.service,node@.service,{{scrub,snapshot,replicate}}@.{{service,timer}}}}
           ls /usr/share/{{zsh/vendor-completions/_gfrfs,fish/vendor_completions.d/gfrfs.fish}}
           gfrfs init vol; mkdir mnt; mount -t gfrfs vol mnt
           cp -a /usr/share/doc/gfrfs mnt; umount mnt; mount -t gfrfs vol mnt
           mv vol/node3 lost; diff -r /usr/share/doc/gfrfs mnt/gfrfs; ls mnt/gfrfs/docs/guide/running.md
           gfrfs repair vol; gfrfs status vol; umount mnt"#
    ));
    for (page, words) in [
        ("gfrfs", "gfrfs-scrub(1)"),
        ("gfrfs-snapshot-create", "gfrfs snapshot create [OPTIONS] <VOLUME> <NAME>"),
        ("gfrfs-mount", "on_change=PROGRAM"),
        ("mount.fuse.gfrfs", "/etc/fstab"),
    ] {
        lab.run(&format!("LC_ALL=C MANWIDTH=200 man {page}")).succeeds().prints(words);
    }
    let complete = "set +eu; . /usr/share/bash-completion/completions/gfrfs
                    COMP_WORDS=(gfrfs scr) COMP_CWORD=1; _gfrfs gfrfs scr gfrfs; echo $COMPREPLY";
    assert_eq!(lab.sh(complete), "scrub");
}

#[test]
fn the_reference_has_every_command_option_and_field() {
    let lab = Lab::new();
    let read = |page| std::fs::read_to_string(Lab::repository(page)).unwrap();
    let reference = read("docs/reference/commands.md") + &read("docs/reference/json.md");
    let names = lab.sh(r#"gfrfs generate .; gfrfs init vol >&2; gfrfs scrub vol >&2
           ls man/man1 | sed -n 's/.*-\(.*\)\.1/\1/p'
           grep -ohE -- '--[a-z][a-z-]+' bash-completion/completions/gfrfs
           gfrfs mount --help | grep -oE '[a-z_]+=[A-Z]+'
           gfrfs status vol --json | grep -oE '"[a-z_]+":' | tr '"' '`' | tr -d :"#);
    let mut missing: Vec<&str> = names.lines().filter(|name| !reference.contains(name)).collect();
    missing.sort_unstable();
    missing.dedup();
    assert!(missing.is_empty(), "the reference lacks {missing:?}");
}
