//! A line in libmount's table for each mount, so that umount(8) runs our helper.
//!
//! Given an absolute path that is not in that table, umount(8) takes the type from `statfs`, which
//! says only `fuse`. It then finds no helper, and returns before the daemon has stored anything.
//! Our line has no source, so mount(8) still adds its own, for options such as `_netdev`.

use std::fs::{self, File, Permissions};
use std::io;
use std::os::unix::ffi::OsStrExt;
use std::os::unix::fs::{OpenOptionsExt, PermissionsExt};
use std::path::Path;

use super::mounts;

const FOLDER: &str = "/run/mount";
/// Where umount(8) looks for helpers.
const HELPERS: [&str; 3] = ["/sbin", "/sbin/fs.d", "/sbin/fs"];

fn line(mountpoint: &Path) -> Vec<u8> {
    let mut line = b"TARGET=".to_vec();
    for &byte in mountpoint.as_os_str().as_bytes() {
        if b" \t\n\\".contains(&byte) {
            line.extend(format!("\\{byte:03o}").bytes());
        } else {
            line.push(byte);
        }
    }
    line.extend(b" OPTS=x-gfrfs\n");
    line
}

/// Makes the table have the line if a volume is mounted at `mountpoint`, and else lack it.
fn rewrite(mountpoint: &Path) -> io::Result<()> {
    let folder = Path::new(FOLDER);
    fs::create_dir_all(folder)?;
    let lock =
        File::options().append(true).create(true).mode(0o600).open(folder.join("utab.lock"))?;
    lock.lock()?;
    let before = match fs::read(folder.join("utab")) {
        Err(error) if error.kind() == io::ErrorKind::NotFound => Vec::new(),
        read => read?,
    };
    let ours = line(mountpoint);
    let mut lines: Vec<&[u8]> = before.split_inclusive(|&byte| byte == b'\n').collect();
    lines.retain(|line| *line != ours);
    if mounts::all()?.iter().any(|mount| mount.mountpoint == mountpoint) {
        // umount(8) removes the last line of a target, which should be mount(8)'s own.
        lines.insert(0, &ours);
    }
    let after = lines.concat();
    let temporary = folder.join("utab.gfrfs");
    if after != before {
        fs::write(&temporary, after)?;
        fs::set_permissions(&temporary, Permissions::from_mode(0o644))?;
        fs::rename(temporary, folder.join("utab"))?;
    }
    Ok(())
}

/// Brings the table up to date after a mount or an unmount. Only root's umount(8) needs it.
pub fn update(mountpoint: &Path) {
    let installed = HELPERS.iter().any(|dir| Path::new(dir).join("umount.fuse.gfrfs").exists());
    if installed
        && rustix::process::geteuid().is_root()
        && let Err(error) = rewrite(mountpoint)
    {
        log::warn!("cannot update {FOLDER}/utab, so `umount` may not wait for the nodes: {error}");
    }
}
