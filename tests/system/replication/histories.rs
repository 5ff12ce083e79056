//! Random histories, replicated through random interruptions, with every snapshot compared.

use std::collections::BTreeMap;

use fastrand::Rng;

use super::interruptions::CUTTER;
use super::{assert_replica, snapshots, volumes};
use crate::support::{Lab, assert_tree, manifest, seed};

fn path(rng: &mut Rng) -> String {
    let depth = rng.usize(1..4);
    Vec::from_iter((0..depth).map(|at| {
        format!(
            "{}{}",
            if at + 1 < depth { "d" } else { ["d", "f", "f"][rng.usize(..3)] },
            rng.u8(..3)
        )
    }))
    .join("/")
}

/// Many of them fail, since their paths are random.
fn command(rng: &mut Rng) -> String {
    let (a, b, at, len) = (path(rng), path(rng), rng.u32(..900_000), rng.u32(1..700_000));
    match rng.u8(..20) {
        0..3 => format!("mkdir -p $(dirname {a})"),
        3..9 => format!(
            "head -c {len} /dev/urandom | dd of={a} bs=64k seek={at} oflag=seek_bytes conv=notrunc"
        ),
        9 => format!("truncate -s {at} {a}"),
        10 => format!("fallocate -p -o {at} -l {len} {a}"),
        11 | 12 => format!("cp -a {a} {b}"),
        13 | 14 => format!("mv -T {a} {b}"),
        15 => format!("ln {a} {b} || ln -s nowhere/{len} {b}"),
        16 => format!("rm -r {a} || gfrfs dataset delete . {a} --recursive"),
        17 => format!("setfattr -n user.{} -v {len} {a}; chown -h {len} {a}", at % 2),
        18 => format!("setfattr -x user.{} {a}; setfacl -m u:{len}:r {a}", at % 2),
        _ => format!("test -d {a} && gfrfs dataset create . {a}"),
    }
}

#[test]
fn every_snapshot_arrives_as_it_was() {
    let lab = Lab::new();
    let (source, target) = volumes(&lab);
    let rng = &mut Rng::with_seed(seed());
    lab.sh(CUTTER);
    let mut expected = BTreeMap::new();
    for round in 0..30 {
        let script = Vec::from_iter((0..25).map(|_| command(rng))).join("\n");
        lab.sh(&format!("cd mnt; set +e; trap - ERR\n{{ {script}\n}} 2>/dev/null; true"));
        let own = snapshots(&lab, "vol");
        match (rng.u8(..8), rng.choice(&own)) {
            (0, Some(name)) => lab.sh(&format!("gfrfs snapshot restore vol {name}")),
            (1, Some(_)) => lab.sh(&format!("gfrfs snapshot delete vol {}", own.join(" "))),
            _ => lab.sh(&format!("gfrfs snapshot create vol s{round}")),
        };
        let cut = if round % 5 == 4 { u32::MAX } else { rng.u32(..4_000_000) };
        let outcome =
            lab.run(&format!("CUT={cut} gfrfs replicate vol box:copy --into r --rsh ./cutter"));
        if cut == u32::MAX {
            outcome.succeeds();
            assert_replica(&lab);
        }
        for name in snapshots(&lab, "vol").into_iter().filter(|name| !name.starts_with("replica-"))
        {
            expected
                .entry(name.clone())
                .or_insert_with(|| manifest(source.path(".snapshots").join(name)));
        }
        match rng.u8(..10) {
            0 => source.remount(),
            1 => target.remount(),
            _ => {}
        }
    }
    let arrived = snapshots(&lab, "copy.mnt/r");
    assert!(snapshots(&lab, "vol").iter().all(|name| arrived.contains(name)));
    expected.retain(|name, _| arrived.contains(name));
    assert!(expected.len() > 5);
    expected
        .iter()
        .for_each(|(name, tree)| assert_tree(target.path("r/.snapshots").join(name), tree));
}
