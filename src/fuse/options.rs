//! The mount options that are the kernel's business.

use fuser::{MountOption, SessionACL};
use rustix::mount::MountFlags;

/// Each pair is an option and its opposite. The last one given wins, as with mount(8).
const FLAGS: [[(&str, MountOption); 2]; 6] = [
    [("ro", MountOption::RO), ("rw", MountOption::RW)],
    [("dev", MountOption::Dev), ("nodev", MountOption::NoDev)],
    [("suid", MountOption::Suid), ("nosuid", MountOption::NoSuid)],
    [("exec", MountOption::Exec), ("noexec", MountOption::NoExec)],
    [("atime", MountOption::Atime), ("noatime", MountOption::NoAtime)],
    [("sync", MountOption::Sync), ("async", MountOption::Async)],
];

/// These are for mount(8) or systemd, or ask for what is the case anyway. Reads never change a time.
const WITHOUT_EFFECT: &str = "defaults auto noauto nofail _netdev user users nouser owner group \
    relatime norelatime strictatime nostrictatime diratime nodiratime lazytime nolazytime \
    default_permissions acl user_xattr";

#[derive(Debug, Clone, Default)]
pub struct Options {
    flags: [Option<MountOption>; FLAGS.len()],
    dirsync: bool,
    pub(super) acl: SessionACL,
}

impl Options {
    /// Takes one option, and says whether it is known here.
    pub fn take(&mut self, option: &str) -> bool {
        for (flag, pair) in self.flags.iter_mut().zip(FLAGS) {
            if let Some((_, chosen)) = pair.into_iter().find(|(name, _)| *name == option) {
                *flag = Some(chosen);
                return true;
            }
        }
        match option {
            "allow_other" => self.acl = SessionACL::All,
            "allow_root" => self.acl = SessionACL::RootAndOwner,
            "dirsync" => self.dirsync = true,
            "" => {}
            _ if ["x-", "X-", "comment=", "user="].iter().any(|it| option.starts_with(it)) => {}
            _ => return WITHOUT_EFFECT.split(' ').any(|known| known == option),
        }
        true
    }

    pub fn is_read_only(&self) -> bool {
        self.flags[0] == Some(MountOption::RO)
    }

    /// Whether a change to a directory must be durable before it returns. FUSE leaves that to us.
    pub(super) fn syncs_directories(&self) -> bool {
        self.dirsync || self.flags.contains(&Some(MountOption::Sync))
    }

    /// As mount(2) takes them.
    pub(super) fn bits(&self) -> MountFlags {
        let bit = |flag| match flag {
            MountOption::RO => MountFlags::RDONLY,
            MountOption::NoDev => MountFlags::NODEV,
            MountOption::NoSuid => MountFlags::NOSUID,
            MountOption::NoExec => MountFlags::NOEXEC,
            MountOption::NoAtime => MountFlags::NOATIME,
            MountOption::Sync => MountFlags::SYNCHRONOUS,
            _ => MountFlags::empty(),
        };
        self.flags().map(bit).collect()
    }

    pub(super) fn flags(&self) -> impl Iterator<Item = MountOption> {
        self.flags.clone().into_iter().flatten().chain(self.dirsync.then_some(MountOption::DirSync))
    }
}
