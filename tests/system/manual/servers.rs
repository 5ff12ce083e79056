//! The guides to setting up and to sharing, with real servers and clients in their own network.

use std::fs;

use rustix::process::Signal;

use super::machine::{self, mounted_pool};
use super::page::{Procedure, headings, run};
use crate::support::{Job, Lab, MIB, Outcome, assert_noise, wait_until, write_noise};

const SETUP: &str = "docs/guide/setup.md";
const SHARING: &str = "docs/guide/sharing.md";

/// A machine whose servers can write where they like.
fn server() -> Lab {
    let lab = machine::lab();
    lab.isolate_network();
    lab.disk("/layer", 16);
    lab.sh("mkdir -p /layer/{upper,work}
            mount -t overlay -o lowerdir=/etc,upperdir=/layer/upper,workdir=/layer/work etc /etc
            for dir in /run /var/{lib,log,cache}; do mount -t tmpfs -o mode=755 none $dir; done
            mkdir -p /run/{ganesha,rpcbind} /var/lib/{nfs/ganesha,samba/private} /var/log/samba");
    lab
}

fn configure(heading: &str, file: &str) {
    let text = Procedure::under(SHARING, heading).next_block().join("\n") + "\n";
    fs::write(file, text.replace("192.168.1.0/24", "127.0.0.0/8")).unwrap();
}

#[test]
fn every_block_is_run() {
    assert_eq!(headings(SHARING), ["Samba", "Time Machine", "NFS", "Containers"]);
    assert_eq!(headings(SETUP).len(), 6);
}

#[test]
fn from_empty_disks_to_previous_versions_in_samba() {
    let lab = server();
    lab.set_env("LIBMOUNT_FSTAB", "/etc/fstab");
    let step = |number: usize| Procedure::under(SETUP, &headings(SETUP)[number - 1]);
    step(2).run_next(&lab)[0].prints("20.00 TB").prints("24.00 TB");
    let mut prepare = step(3);
    let format = prepare.next_block().remove(0);
    // Labels are the machine's, so these must be like no others.
    let label = format!("t{:x}-", fastrand::u32(..));
    for (number, mib) in (1..).zip([64, 64, 128, 128, 192, 256]) {
        let device =
            lab.sh(&format!("truncate -s {mib}M {number}.img; losetup -f --show {number}.img"));
        let format = format.replace("/dev/disk/by-id/YOUR-FIRST-DISK", &device);
        run(&lab, &format.replace("disk1", &format!("{label}{number}")));
    }
    for command in prepare.next_block() {
        run(&lab, &command.replace("LABEL=disk", &format!("LABEL={label}")));
    }
    step(4).run_next(&lab)[2].prints("any 2 nodes").prints("encrypted");
    for command in step(5).next_block() {
        if command.starts_with("systemctl enable") {
            lab.sh("gfrfs mount -o allow_other,key_file=/etc/gfrfs/pool.key /var/lib/gfrfs/pool /mnt/pool");
        } else if !command.starts_with("systemctl") {
            run(&lab, &command);
        }
    }
    for command in step(6).next_block() {
        run(&lab, &command.replace("smbpasswd", r"printf 'pw\npw\n' | smbpasswd -s"));
    }
    configure("Samba", "/etc/samba/smb.conf");
    let _samba = lab.spawn("exec setsid smbd --foreground --no-process-group");
    let client = |commands: &str| {
        lab.run(&format!("smbclient //127.0.0.1/pool -U alice%pw -D alice -c '{commands}'"))
    };
    wait_until("Samba answers", || client("ls").code == Some(0));

    write_noise(lab.path("old"), 1, 3 * MIB);
    write_noise(lab.path("new"), 2, MIB);
    client("mkdir a; put old a/draft; rename a/draft a/report").succeeds();
    let name = lab.sh("gfrfs snapshot auto /mnt/pool --keep hourly=24 --json | jq -r .created");
    client("put new a/report; scopy a/report copy; allinfo a/report").succeeds().prints(&name);
    client(&format!("get {name}/a/report then; get copy now; del a/report; rmdir a")).succeeds();
    assert_noise(lab.path("then"), 1, 3 * MIB);
    assert_noise(lab.path("now"), 2, MIB);
    assert_eq!(lab.sh("ls /mnt/pool/alice; stat -c %U /mnt/pool/alice/copy"), "copy\nalice");
}

/// Serves the next block of `procedure`, which is the share of the dataset `path`, and returns a client.
fn share_with_alice<'a>(
    lab: &'a Lab,
    mut procedure: Procedure,
    path: &'a str,
) -> (Job, impl Fn(&str) -> Outcome) {
    // A quota shows only if it is below what the pool has free.
    lab.sh(&format!("gfrfs set /mnt/pool/{path} quota=64M"));
    fs::write("/etc/samba/smb.conf", procedure.next_block().join("\n") + "\n").unwrap();
    lab.sh(r"printf 'pw\npw\n' | smbpasswd -s -a alice");
    let samba = lab.spawn("exec setsid smbd --foreground --no-process-group");
    let share = path.rsplit('/').next().unwrap();
    let client = move |commands: &str| {
        lab.run(&format!("smbclient //127.0.0.1/{share} -U alice%pw -c '{commands}'"))
    };
    wait_until("Samba answers", || client("ls").code == Some(0));
    (samba, client)
}

#[test]
fn a_home_has_its_own_previous_versions_and_size() {
    let lab = server();
    mounted_pool(&lab)
        .sh("useradd alice; echo old >old; echo new >new; head -c 65M /dev/zero >large");
    let mut procedure = Procedure::under(super::datasets::PAGE, "A home for each user");
    procedure.run_next(&lab)[3].prints("home/alice").prints("500.00 GiB");
    let (_samba, client) = share_with_alice(&lab, procedure, "home/alice");
    let name = "@GMT-2026.03.02-09.00.00";
    client("put old report; ls").succeeds().prints("65536 blocks of size 1024");
    lab.sh(&format!("gfrfs snapshot create /mnt/pool/home/alice {name}"));
    client("put new report; allinfo report").succeeds().prints(name);
    client(&format!("get {name}/report then")).succeeds();
    assert_eq!(lab.sh("cat then"), "old");
    client("put large").fails(1, &["NT_STATUS_DISK_FULL"]);
}

/// There is no Mac here, so this makes the kinds of request that one would.
#[test]
fn a_time_machine_share_keeps_streams_and_limits_its_size() {
    let lab = server();
    let volume = mounted_pool(&lab);
    let mut procedure = Procedure::under(SHARING, "Time Machine");
    lab.sh("useradd alice");
    procedure.run_next(&lab);
    let (_samba, client) = share_with_alice(&lab, procedure, "timemachine");

    write_noise(lab.path("band"), 1, MIB);
    write_noise(lab.path("tag"), 2, 1000);
    client("put band 0; put tag 0:tag; get 0:tag got").succeeds();
    assert_noise(volume.path("timemachine/0"), 1, MIB);
    assert_noise(lab.path("got"), 2, 1000);
    client("ls").succeeds().prints("65536 blocks of size 1024");
}

fn start_ganesha(lab: &Lab) -> Job {
    let mut job = lab.spawn("exec ganesha.nfsd -F -L STDERR -f /etc/ganesha/ganesha.conf");
    wait_until("it serves", || {
        job.stderr().contains("NFS SERVER INITIALIZED") || !job.is_running()
    });
    assert!(job.is_running(), "{}", job.stderr());
    job
}

#[test]
fn an_nfs_client_keeps_its_file_while_the_server_restarts() {
    let lab = server();
    let volume = mounted_pool(&lab);
    configure("NFS", "/etc/ganesha/ganesha.conf");
    // No client has state to reclaim, so the server need not wait for that.
    lab.sh(
        "echo 'NFSV4 { Graceless = true; }' >>/etc/ganesha/ganesha.conf; mkdir -m 777 /mnt/pool/a",
    );
    lab.sh("gfrfs dataset create /mnt/pool a");
    let _ports = lab.spawn("exec rpcbind -f");
    wait_until("rpcbind answers", || lab.run("rpcinfo -p 127.0.0.1").code == Some(0));
    let ganesha = start_ganesha(&lab);
    write_noise(lab.path("file"), 1, 16 * MIB);
    lab.sh("nfs-cp file nfs://127.0.0.1/mnt/pool/a/file; gfrfs snapshot create /mnt/pool kept");
    lab.run("nfs-ls -R 'nfs://127.0.0.1/pool?version=4'").succeeds().prints("16777216 a/file");
    lab.sh("nfs-cat 'nfs://127.0.0.1/pool/.snapshots/kept/a/file?version=4' | cmp - file");

    let reader = lab.spawn(
        "nfs-cat nfs://127.0.0.1/mnt/pool/a/file |
            { dd bs=4k count=1 iflag=fullblock; touch begun; until [ -e back ]; do sleep 0.1; done; cat; } >got",
    );
    wait_until("the client reads", || lab.path("begun").exists());
    ganesha.signal(Signal::TERM);
    ganesha.wait();
    lab.sh("mv /mnt/pool/a /mnt/pool/moved");
    // After a reboot, the mount may have another device number.
    let device = || lab.sh("stat -c %d /mnt/pool");
    let before = device();
    wait_until("it has another device number", || {
        volume.umount();
        lab.disk("other", 1);
        volume.mount();
        device() != before
    });
    let _ganesha = start_ganesha(&lab);
    lab.sh("touch back");
    reader.wait().succeeds();
    assert_noise(lab.path("got"), 1, 16 * MIB);
}

#[test]
fn containers() {
    let lab = machine::lab();
    mounted_pool(&lab);
    Procedure::under(SHARING, "Containers").run_next(&lab);
    assert_eq!(lab.sh("ls /mnt/pool"), "");
}
