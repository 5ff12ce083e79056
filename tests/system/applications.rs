//! Real programs on a mount. Each scenario is a function of a mounted volume, so that it runs on
//! any kind of nodes; it leaves the volume mounted.

use std::collections::BTreeSet;
use std::ffi::OsStr;
use std::fs::{self, File};
use std::io::{Read, Write};
use std::os::unix::ffi::OsStrExt;
use std::os::unix::fs::{FileExt, MetadataExt};

use rustix::fs::{CWD, FallocateFlags, FlockOperation, RenameFlags, SeekFrom};
use rustix::io::Errno;

use crate::support::{
    Lab, MIB, Volume, assert_noise, assert_same_tree, noise, sample_tree, write_noise,
};

macro_rules! scenarios {
    ($($name:ident),* $(,)?) => {
        /// Every scenario. They can share one volume.
        #[allow(dead_code)]
        pub const ALL: &[fn(&Volume)] = &[$($name),*];

        mod on_directories {
            $(#[test]
            fn $name() {
                let lab = super::Lab::new();
                super::$name(&super::Volume::mounted(&lab, ""));
            })*
        }
    };
}

scenarios![
    copies_keep_everything,
    git_works,
    cargo_builds_a_program_that_runs,
    sqlite_works_in_wal_mode,
    shared_mappings_are_written,
    names_are_bytes,
    unlinking_during_readdir_sees_each_name_once,
    holes_take_no_room,
    unflushed_data_is_never_a_hole,
    renames_and_locks_are_as_on_ext4,
    an_unlinked_file_stays_usable,
    appends_and_direct_io_are_as_on_ext4,
];

pub fn copies_keep_everything(volume: &Volume) {
    let lab = volume.lab;
    sample_tree(lab, "tree", 3 * MIB);
    // tar leaves sockets out.
    volume.sh(r#"rm tree/socket; mkdir "$MNT/tar"
        cp -a tree "$MNT/cp"
        rsync -aHAXS --modify-window=-1 tree/ "$MNT/rsync"
        tar="tar --format=posix --acls --xattrs --xattrs-include=* --numeric-owner"
        $tar -cS -C tree . | $tar -xp -C "$MNT/tar" 2>/dev/null"#);
    volume.remount();
    for copy in ["cp", "rsync", "tar"] {
        assert_same_tree(lab.path("tree"), volume.path(copy));
        assert_eq!(volume.sh(&format!(r#"rsync -aHAXSi --delete tree/ "$MNT/{copy}""#)), "");
    }
}

pub fn git_works(volume: &Volume) {
    volume.sh(r#"export GIT_CONFIG_GLOBAL=/dev/null
        git="git -c user.name=test -c user.email=test@example.org"
        cp -r "$REPO/src" origin; git init -q origin; git -C origin add .
        $git -C origin commit -qm first
        git clone -q origin "$MNT/clone"; cd "$MNT/clone"
        echo more >>lib.rs; $git commit -qam second; git gc -q --aggressive --prune=now"#);
    volume.remount();
    let script = r#"cd "$MNT/clone"; git fsck --full --strict; git status -s; git log --format=%s"#;
    assert_eq!(volume.sh(script), "second\nfirst");
}

pub fn cargo_builds_a_program_that_runs(volume: &Volume) {
    let cargo = r#"export CARGO_HOME="$PWD/cargo"; unset CARGO_TARGET_DIR; cd "$MNT""#;
    let built = volume.sh(&format!("{cargo}; cargo new -q --vcs none hi; cd hi; cargo run -q"));
    assert_eq!(built, "Hello, world!");
    volume.remount();
    assert_eq!(volume.sh(r#""$MNT/hi/target/debug/hi""#), "Hello, world!");
    let again = volume.sh(&format!("{cargo}; cd hi; cargo build -v 2>&1"));
    assert!(again.contains("Fresh hi"), "{again}");
}

pub fn sqlite_works_in_wal_mode(volume: &Volume) {
    volume.sh(r#"cd "$MNT"
        sqlite3 db 'pragma journal_mode=wal; create table t(n integer, b blob)'
        insert() { seq -f 'insert into t values(%g, randomblob(3000));' 200 |
            sqlite3 -bail -cmd '.timeout 100000' db; }
        insert & other=$!; insert; wait $other"#);
    volume.remount();
    let check = "pragma journal_mode; pragma integrity_check; select count(*), sum(n) from t";
    assert_eq!(volume.sh(&format!(r#"sqlite3 "$MNT/db" '{check}'"#)), "wal\nok\n400|40200");
}

fn create(volume: &Volume, name: &str) -> File {
    File::options().read(true).write(true).create_new(true).open(volume.path(name)).unwrap()
}

pub fn shared_mappings_are_written(volume: &Volume) {
    let (file, data) = (create(volume, "mapped"), noise(1, 5 * MIB + 123));
    file.set_len(data.len() as u64).unwrap();
    let (fd, access) = (std::os::fd::AsRawFd::as_raw_fd(&file), libc::PROT_READ | libc::PROT_WRITE);
    // SAFETY: the mapping is new, as long as the data, and used only until it is unmapped.
    unsafe {
        let map = libc::mmap(std::ptr::null_mut(), data.len(), access, libc::MAP_SHARED, fd, 0);
        assert_ne!(map, libc::MAP_FAILED);
        // The writes come after the close, and nothing syncs them.
        drop(file);
        std::ptr::copy_nonoverlapping(data.as_ptr(), map.cast(), data.len());
        assert_eq!(libc::munmap(map, data.len()), 0);
    }
    volume.remount();
    assert_noise(volume.path("mapped"), 1, 5 * MIB + 123);
}

pub fn names_are_bytes(volume: &Volume) {
    let (composed, decomposed) = ("caf\u{e9}".as_bytes(), "cafe\u{301}".as_bytes());
    let names: [&[u8]; 8] =
        [b"\xff\xfe", b"a\nb", b"\x1b[2J", b"Name", b"name", composed, decomposed, &[b'x'; 255]];
    let path = |name: &[u8]| volume.path("names").join(OsStr::from_bytes(name));
    fs::create_dir(volume.path("names")).unwrap();
    names.iter().for_each(|name| fs::write(path(name), name).unwrap());
    let too_long = fs::write(path(&[b'x'; 256]), "").unwrap_err();
    assert_eq!(too_long.raw_os_error(), Some(libc::ENAMETOOLONG));
    volume.remount();
    assert_eq!(fs::read_dir(volume.path("names")).unwrap().count(), names.len());
    names.iter().for_each(|name| assert_eq!(fs::read(path(name)).unwrap(), *name));
}

pub fn unlinking_during_readdir_sees_each_name_once(volume: &Volume) {
    fs::create_dir(volume.path("many")).unwrap();
    (0..20_000).for_each(|number| drop(create(volume, &format!("many/{number}"))));
    let mut seen = BTreeSet::new();
    for entry in fs::read_dir(volume.path("many")).unwrap().map(Result::unwrap) {
        assert!(seen.insert(entry.file_name()), "{entry:?} came twice");
        fs::remove_file(entry.path()).unwrap();
    }
    assert_eq!(seen.len(), 20_000);
    fs::remove_dir(volume.path("many")).unwrap();
}

pub fn holes_take_no_room(volume: &Volume) {
    const AT: u64 = 1 << 39;
    let stored = || volume.status()["nodes"][0]["stored_bytes"].as_u64().unwrap();
    let (before, file, data) = (stored(), create(volume, "sparse"), noise(2, MIB));
    file.set_len(1 << 40).unwrap();
    file.write_all_at(&data, AT).unwrap();
    let punch = FallocateFlags::PUNCH_HOLE | FallocateFlags::KEEP_SIZE;
    rustix::fs::fallocate(&file, punch, AT + MIB / 4, MIB / 4).unwrap();
    drop(file);
    volume.remount();

    let file = File::open(volume.path("sparse")).unwrap();
    let (meta, seek) = (file.metadata().unwrap(), |to| rustix::fs::seek(&file, to));
    assert_eq!((meta.len(), meta.blocks() * 512), (1 << 40, MIB * 3 / 4));
    assert_eq!(seek(SeekFrom::Hole(0)), Ok(0));
    assert_eq!(seek(SeekFrom::Data(0)), Ok(AT));
    assert_eq!(seek(SeekFrom::Hole(AT)), Ok(AT + MIB / 4));
    assert_eq!(seek(SeekFrom::Data(AT + MIB / 4)), Ok(AT + MIB / 2));
    assert_eq!(seek(SeekFrom::Data(AT + MIB)), Err(Errno::NXIO));
    let mut expected = [vec![0; 100], data, vec![0; 100]].concat();
    expected[100..][MIB as usize / 4..MIB as usize / 2].fill(0);
    let mut found = vec![1; expected.len()];
    file.read_exact_at(&mut found, AT - 100).unwrap();
    assert!(found == expected);
    assert!(stored() < before + 2 * MIB);
}

pub fn unflushed_data_is_never_a_hole(volume: &Volume) {
    std::thread::scope(|scope| {
        for worker in 0..4 {
            scope.spawn(move || {
                for round in 0..10 {
                    let name = format!("fresh{worker}-{round}");
                    let file = create(volume, &name);
                    file.set_len(8 * MIB).unwrap();
                    file.write_all_at(&noise(round, 70_000), round * 700_001).unwrap();
                    let start = rustix::fs::seek(&file, SeekFrom::Data(0)).unwrap();
                    assert!(start <= round * 700_001);
                    file.write_all_at(b"later", 8 * MIB - 5).unwrap();
                    volume.sh(&format!(
                        r#"cd "$MNT"; cp --sparse=auto {name} {name}.copy; cmp {name} {name}.copy"#
                    ));
                }
            });
        }
    });
}

pub fn renames_and_locks_are_as_on_ext4(volume: &Volume) {
    volume.sh(r#"cd "$MNT"; mkdir -p one two/dir; echo file >one/file; touch two/dir/inner"#);
    let rename = |from, to, flags| {
        rustix::fs::renameat_with(CWD, volume.path(from), CWD, volume.path(to), flags)
    };
    assert_eq!(rename("one/file", "two/dir/inner", RenameFlags::NOREPLACE), Err(Errno::EXIST));
    assert_eq!(rename("one/file", "two/none", RenameFlags::EXCHANGE), Err(Errno::NOENT));
    assert_eq!(rename("one/file", "two/dir", RenameFlags::EXCHANGE), Ok(()));
    assert_eq!(rename("one/file", "one/dir", RenameFlags::NOREPLACE), Ok(()));
    volume.remount();
    let after = volume.sh(r#"cd "$MNT"; cat two/dir; ls one/dir; stat -c %h one two"#);
    assert_eq!(after, "file\ninner\n3\n2");

    let [first, second] = [(); 2].map(|()| File::open(volume.path("two/dir")).unwrap());
    rustix::fs::flock(&first, FlockOperation::LockExclusive).unwrap();
    let try_second = || rustix::fs::flock(&second, FlockOperation::NonBlockingLockShared);
    assert_eq!(try_second(), Err(Errno::WOULDBLOCK));
    drop(first);
    assert_eq!(try_second(), Ok(()));
}

pub fn an_unlinked_file_stays_usable(volume: &Volume) {
    let mut file = create(volume, "unlinked");
    file.write_all(&noise(3, MIB)).unwrap();
    fs::remove_file(volume.path("unlinked")).unwrap();
    file.write_all(&noise(4, MIB)).unwrap();
    file.sync_all().unwrap();
    rustix::fs::fadvise(&file, 0, None, rustix::fs::Advice::DontNeed).unwrap();
    rustix::fs::seek(&file, SeekFrom::Start(0)).unwrap();
    let mut found = Vec::new();
    file.read_to_end(&mut found).unwrap();
    assert!(found == [noise(3, MIB), noise(4, MIB)].concat());
    assert_eq!(file.metadata().unwrap().nlink(), 0);
}

pub fn appends_and_direct_io_are_as_on_ext4(volume: &Volume) {
    write_noise(volume.lab.path("direct"), 5, 3 * MIB);
    volume.sh(r#"append() { for n in $(seq 500); do echo "$1 $n" >>"$MNT/appended"; done; }
        append a & other=$!; append b; wait $other
        dd if=direct of="$MNT/direct" bs=64k oflag=direct status=none
        dd if="$MNT/direct" bs=1M iflag=direct status=none | cmp - direct"#);
    volume.remount();
    assert_noise(volume.path("direct"), 5, 3 * MIB);
    let lines = fs::read_to_string(volume.path("appended")).unwrap();
    assert_eq!(lines.lines().count(), 1000);
    for writer in ["a ", "b "] {
        let numbers = lines.lines().filter_map(|line| line.strip_prefix(writer)?.parse().ok());
        assert!((1..=500).eq(numbers.map(|number: u32| number)));
    }
}
