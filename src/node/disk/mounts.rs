//! What is mounted where, and what should be.

use std::ffi::OsString;
use std::io;
use std::os::unix::ffi::OsStringExt;
use std::path::{Path, PathBuf};

use rustix::fs::{Access, AtFlags, CWD, StatxAttributes, StatxFlags};
use rustix::io::Errno;

#[derive(Debug, PartialEq, Eq)]
pub struct Mount {
    /// The directory of its filesystem that it shows.
    pub root: PathBuf,
    pub point: PathBuf,
    /// Such as `nfs4` or `fuse.sshfs`.
    pub kind: String,
    /// A device, a directory, `host:/export`, or any name that the filesystem likes.
    pub source: PathBuf,
    /// As `major:minor`.
    pub device: String,
    /// Those of the filesystem, which all its mounts share.
    pub options: String,
}

/// A space, tab, newline or backslash is written as a backslash and three octal digits.
fn unescape(mut field: &[u8]) -> PathBuf {
    let mut bytes = Vec::new();
    while let Some((&first, rest)) = field.split_first() {
        let digits = rest.get(..3).filter(|_| first == b'\\');
        let code = digits.and_then(|code| u8::from_str_radix(str::from_utf8(code).ok()?, 8).ok());
        bytes.push(code.unwrap_or(first));
        field = &rest[if code.is_some() { 3 } else { 0 }..];
    }
    OsString::from_vec(bytes).into()
}

/// Reads a line of mountinfo, which proc_pid_mountinfo(5) describes.
fn parse(line: &[u8]) -> Option<Mount> {
    let fields: Vec<&[u8]> = line.split(|&byte| byte == b' ').collect();
    let dash = 6 + fields.get(6..)?.iter().position(|field| *field == b"-")?;
    let [kind, source, options, ..] = fields[dash + 1..] else { return None };
    let text = |field| String::from_utf8_lossy(field).into_owned();
    Some(Mount {
        root: unescape(fields[3]),
        point: unescape(fields[4]),
        kind: text(kind),
        source: unescape(source),
        device: text(fields[2]),
        options: text(options),
    })
}

/// The mounts that `process` sees, the topmost last. It is a name in `/proc`, such as `self`.
pub fn mount_table(process: &str) -> io::Result<Vec<Mount>> {
    let table = std::fs::read(format!("/proc/{process}/mountinfo"))?;
    Ok(table.split(|&byte| byte == b'\n').filter_map(parse).collect())
}

/// The mount that holds `path`, which is canonical. `None` without `/proc`, or in a bare chroot.
pub fn holding(path: &Path) -> Option<Mount> {
    let table = mount_table("thread-self").ok()?;
    // Of mounts at one point, this takes the last, which is on top.
    table
        .into_iter()
        .filter(|mount| path.starts_with(&mount.point))
        .max_by_key(|mount| mount.point.as_os_str().len())
}

/// The mount point above a canonical path. A btrfs subvolume has its own device number and is no
/// mount point, and a bind mount is one without.
pub fn point(path: &Path) -> io::Result<PathBuf> {
    for dir in path.ancestors() {
        match rustix::fs::statx(CWD, dir, AtFlags::empty(), StatxFlags::empty()) {
            Ok(stat) if stat.stx_attributes_mask.contains(StatxAttributes::MOUNT_ROOT) => {
                if stat.stx_attributes.contains(StatxAttributes::MOUNT_ROOT) {
                    return Ok(dir.into());
                }
            }
            // Kernels before 5.8 do not say.
            Ok(_) | Err(Errno::NOSYS) => {
                return Ok(holding(path).map_or("/".into(), |mount| mount.point));
            }
            Err(errno) => return Err(errno.into()),
        }
    }
    Ok("/".into())
}

/// Whether a canonical path is known to take no writes.
pub fn is_read_only(path: &Path) -> io::Result<bool> {
    const EXT4: u32 = 0xef53;
    let ask = |flags| rustix::fs::accessat(CWD, path, Access::WRITE_OK, flags);
    // Some sandboxes answer EPERM to any check of the effective user, so that comes second. Other
    // errors say nothing of writes, and the rest of the probe meets them too.
    match ask(AtFlags::empty()) {
        Err(Errno::ROFS | Errno::PERM) => return Ok(true),
        Err(Errno::ACCESS) if ask(AtFlags::EACCESS).is_err() => return Ok(true),
        _ => {}
    }
    // When an error has stopped its writes, a recent ext4 says so only in its options.
    let has_stopped = |mount: Mount| mount.options.split(',').any(|it| it == "emergency_ro");
    Ok(rustix::fs::statfs(path)?.f_type as u32 == EXT4 && holding(path).is_some_and(has_stopped))
}

fn fstab_point(line: &[u8]) -> Option<PathBuf> {
    let mut fields = line.split(u8::is_ascii_whitespace).filter(|field| !field.is_empty());
    let (source, point, _kind) = (fields.next()?, fields.next()?, fields.next()?);
    Some(unescape(point)).filter(|point| point.is_absolute() && !source.starts_with(b"#"))
}

/// The mount points in `/etc/fstab`, which a machine need not have.
pub fn planned() -> Vec<PathBuf> {
    let table = std::fs::read("/etc/fstab").unwrap_or_default();
    table.split(|&byte| byte == b'\n').filter_map(fstab_point).collect()
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn only_a_backslash_with_three_octal_digits_is_an_escape() {
        assert_eq!(unescape(br"a\011b\134040"), Path::new("a\tb\\040"));
        for plain in [r"a\", r"a\04", r"\089", r"\777", "040"] {
            assert_eq!(unescape(plain.as_bytes()), Path::new(plain));
        }
    }

    #[test]
    fn fstab_is_read_with_its_comments_and_escapes() {
        let table = "# /dev/a /old ext4\n\n  nas:/x\t/mnt/a\\040b  nfs4 rw 0 0\nshort /line\n";
        let points = table.lines().filter_map(|line| fstab_point(line.as_bytes()));
        assert_eq!(Vec::from_iter(points), [Path::new("/mnt/a b")]);
    }

    #[test]
    fn mountinfo_is_read_with_its_escapes_and_any_bytes() {
        let line = b"61 29 0:52 / /mnt/a\\040b rw shared:7 - fuse.gfrfs /v\\134,\xff ro,user_id=0";
        let mount = Mount {
            root: "/".into(),
            point: "/mnt/a b".into(),
            kind: "fuse.gfrfs".into(),
            source: OsString::from_vec(b"/v\\,\xff".into()).into(),
            device: "0:52".into(),
            options: "ro,user_id=0".into(),
        };
        assert_eq!(parse(line), Some(mount));
        assert_eq!(parse(b""), None);
    }
}
