//! A status in Prometheus's text format. What is unknown is left out, never given as 0.

use crate::control::api::{
    IoStats, Job, JobState, NodeIo, NodeState, NodeStatus, Operations, Replica, SpaceLevel, Status,
    VolumeState,
};
use crate::format::NodeNumber;

pub const CONTENT_TYPE: &str = "text/plain; version=0.0.4; charset=utf-8";

/// Labels, as they stand between the braces, and a value.
type Sample = (String, u64);

fn label(name: &str, value: impl ToString) -> String {
    let value = value.to_string().replace('\\', r"\\").replace('"', "\\\"").replace('\n', r"\n");
    format!("{name}=\"{value}\"")
}

/// A node that is being replaced follows its replacement, and could have the same labels.
fn nodes(status: &Status) -> impl Iterator<Item = &NodeStatus> {
    status.nodes.chunk_by(|a, b| a.number == b.number).map(|same| &same[0])
}

fn node_labels(number: NodeNumber, location: &str) -> String {
    [label("node", number), label("location", location)].join(",")
}

struct Exposition<'a> {
    status: &'a Status,
    text: String,
}

/// The seconds since a time that is counted from 1970.
fn age(time: Option<i64>) -> Option<u64> {
    Some(jiff::Timestamp::now().as_second().saturating_sub(time?).max(0) as u64)
}

impl Exposition<'_> {
    fn header(&mut self, name: &str, help: &str, kind: &str) {
        self.text += &format!("# HELP gfrfs_{name} {help}\n# TYPE gfrfs_{name} {kind}\n");
    }

    fn sample(&mut self, name: &str, labels: &str, value: impl std::fmt::Display) {
        let volume = label("volume", &self.status.volume);
        let comma = if labels.is_empty() { "" } else { "," };
        self.text += &format!("gfrfs_{name}{{{volume}{comma}{labels}}} {value}\n");
    }

    fn family(&mut self, name: &str, help: &str, samples: impl IntoIterator<Item = Sample>) {
        self.header(name, help, if name.ends_with("_total") { "counter" } else { "gauge" });
        for (labels, value) in samples {
            self.sample(name, &labels, value);
        }
    }

    fn one(&mut self, name: &str, help: &str, value: impl Into<Option<u64>>) {
        self.family(name, help, value.into().map(|value| (String::new(), value)));
    }

    fn per_node(&mut self, name: &str, help: &str, value: fn(&NodeStatus) -> Option<u64>) {
        let nodes = nodes(self.status);
        self.family(
            name,
            help,
            nodes.filter_map(|node| Some((node_labels(node.number, &node.location), value(node)?))),
        );
    }

    fn per_job(&mut self, name: &str, help: &str, value: fn(&Job) -> Option<u64>) {
        let jobs = self.status.jobs.iter();
        self.family(
            name,
            help,
            jobs.filter_map(|job| Some((label("kind", job.kind.name()), value(job)?))),
        );
    }

    fn volume(&mut self) {
        let status = self.status;
        if let Some(layout) = &status.layout {
            let about = [
                label("version", env!("CARGO_PKG_VERSION")),
                label("n", layout.n),
                label("k", layout.k),
                label("d", layout.d),
                label("scheme", layout.scheme),
                label("point", layout.point),
            ];
            self.family("info", "The release and the layout.", [(about.join(","), 1)]);
        }
        let states = VolumeState::ALL
            .map(|state| (label("state", state.name()), u64::from(state == status.state)));
        self.family("state", "1 for the volume's state, 0 for the others.", states);
        self.one("can_lose_nodes", "How many more nodes may fail.", status.can_lose as u64);
        let verified = u64::from(status.can_lose_verified);
        self.one(
            "can_lose_verified",
            "0 while the nodes' files are still being checked.",
            verified,
        );
        let domains = status.can_lose_domains.map(|count| count as u64);
        self.one("can_lose_domains", "How many whole domains may fail.", domains);
        self.one("unflushed_bytes", "What only the fast nodes hold.", status.unflushed_bytes);
        self.one("flushed_timestamp_seconds", "The time of the recovery point.", status.flushed);
        let resting = status.flushed.map(|_| u64::from(status.bulk_resting));
        self.one("bulk_resting", "1 while the bulk nodes are left alone.", resting);
        self.one("writable", "1 if this mount can write now.", u64::from(status.writable));
        self.one("size_bytes", "Room for files.", status.size_bytes);
        self.one("used_bytes", "Files, snapshots, and data not cleaned yet.", status.used_bytes);
        let points = status.points.iter().map(|at| (label("point", at.point), at.bytes));
        self.family("point_bytes", "The data that is stored at each point.", points);
        self.one("live_bytes", "What files take.", status.live_bytes);
        self.one("snapshot_bytes", "What only snapshots hold.", status.snapshot_bytes);
        self.one("reclaimable_bytes", "Dead data, not cleaned yet.", status.reclaimable_bytes);
        self.one("free_bytes", "Room left for files.", status.free_bytes);
        let levels = SpaceLevel::ALL
            .map(|level| (label("level", level.name()), u64::from(level == status.space_level)));
        self.family("space_level", "1 for how full the volume is, 0 for the other levels.", levels);
        let causes = status.space_causes.iter().map(|cause| (label("cause", cause), 1));
        self.family(
            "space_cause",
            "1 for each thing that has taken the room, once that is low.",
            causes,
        );
    }

    fn per_replica(&mut self, name: &str, help: &str, value: fn(&Replica) -> Option<u64>) {
        let labels = |it: &Replica| {
            [label("dataset", &it.dataset), label("target", &it.target), label("into", &it.into)]
                .join(",")
        };
        self.family(
            name,
            help,
            self.status.replicas.iter().filter_map(|it| Some((labels(it), value(it)?))),
        );
    }

    fn snapshots(&mut self) {
        let status = self.status;
        self.one("snapshots", "How many all datasets have.", status.snapshots.map(|it| it as u64));
        self.one(
            "oldest_snapshot_age_seconds",
            "The age of the oldest.",
            age(status.oldest_snapshot),
        );
        self.one(
            "newest_snapshot_age_seconds",
            "The age of the newest.",
            age(status.newest_snapshot),
        );
    }

    fn disks(&mut self) {
        let about = |node: &NodeStatus| {
            let disk = node.disk.as_ref()?;
            let text =
                |name, text: &Option<String>| label(name, text.as_deref().unwrap_or_default());
            let labels = [
                node_labels(node.number, &node.location),
                label("device", &disk.device),
                text("model", &disk.model),
                text("serial", &disk.serial),
                label("health", disk.health.name()),
            ];
            Some((labels.join(","), 1))
        };
        self.family(
            "node_disk_info",
            "The disk under a node, and its health.",
            nodes(self.status).filter_map(about),
        );
        self.per_node("node_disk_temperature_celsius", "As SMART last gave it.", |it| {
            it.disk.as_ref()?.temperature?.try_into().ok()
        });
    }

    fn replicas(&mut self) {
        self.per_replica("replica_timestamp_seconds", "When it last took a snapshot.", |it| {
            it.time?.try_into().ok()
        });
        self.per_replica("replica_age_seconds", "How long ago that was.", |it| age(it.time));
        self.per_replica("replica_stale", "1 if that is too long ago.", |it| Some(it.stale.into()));
        self.per_replica("replica_failed", "1 if the last run failed.", |it| {
            Some(it.failure.is_some().into())
        });
    }

    fn work(&mut self) {
        let status = self.status;
        let kinds = [
            ("rebuild", status.rebuild),
            ("reshape", status.reshape),
            ("rebalance", status.rebalance),
        ];
        for (name, work) in kinds {
            let (done, size) = work.map(|work| (work.done_bytes, work.total_bytes)).unzip();
            self.one(&format!("{name}_done_bytes"), &format!("Done of the running {name}."), done);
            self.one(&format!("{name}_size_bytes"), &format!("Size of the running {name}."), size);
        }
        let left = status.rebuild.and_then(|work| work.seconds_left);
        self.one("rebuild_remaining_seconds", "Estimated time left to rebuild.", left);
        let sent =
            status.rebuild_bytes_sent.iter().map(|(node, &sent)| (label("node", node), sent));
        self.family("rebuild_sent_bytes", "What each node has sent in the running rebuild.", sent);
        let moves = status.moves.iter().map(|one| {
            let labels = [label("from", one.from), label("to", one.to)].join(",");
            (labels, one.total_bytes.saturating_sub(one.done_bytes))
        });
        self.family("moving_bytes", "What has yet to move from one node to another.", moves);
        self.per_job("job_paused", "1 if the job is paused, 0 if it runs.", |job| {
            Some((job.state == JobState::Paused).into())
        });
        self.per_job("job_done_bytes", "Done of the job.", |job| Some(job.done_bytes));
        self.per_job("job_size_bytes", "Size of the job.", |job| Some(job.total_bytes));
        self.per_job("job_remaining_seconds", "Estimated time left.", |job| job.seconds_left);
        let scrub = status.last_scrub.as_ref();
        let (finished, checked) = scrub.map(|scrub| (scrub.finished, scrub.bytes_checked)).unzip();
        let (repaired, damaged) = scrub.map(|s| (s.blocks_repaired, s.damaged_files)).unzip();
        self.one("last_scrub_timestamp_seconds", "When the last scrub ended.", finished);
        self.one("last_scrub_checked_bytes", "What the last scrub read.", checked);
        self.one("last_scrub_mended_blocks", "Blocks that the last scrub repaired.", repaired);
        self.one(
            "last_scrub_damaged_files",
            "Files that the last scrub could not repair.",
            damaged,
        );
    }

    fn nodes(&mut self) {
        let names = [
            (NodeState::Online, "online"),
            (NodeState::Rebuilding, "rebuilding"),
            (NodeState::Offline, "offline"),
        ];
        let states = nodes(self.status).flat_map(|node| {
            names.map(|(state, name)| {
                (
                    [node_labels(node.number, &node.location), label("state", name)].join(","),
                    (state == node.state).into(),
                )
            })
        });
        self.family("node_state", "1 for the node's state, 0 for the others.", states);
        self.per_node(
            "node_spared",
            "1 if it is away, and the others hold all that it did.",
            |n| Some(n.spared.into()),
        );
        self.per_node("node_suspect", "1 while status warns of its bad blocks.", |n| {
            Some(n.is_suspect().into())
        });
        self.per_node("node_stored_bytes", "What the node holds.", |n| Some(n.stored_bytes));
        self.per_node("node_missing_bytes", "What the node lacks.", |n| Some(n.missing_bytes));
        self.per_node("node_size_bytes", "The node's part of its disk.", |n| n.size_bytes);
        self.per_node("node_free_bytes", "What is free of that part.", |n| n.free_bytes);
        self.per_node("node_failures_total", "Times that it has failed.", |n| Some(n.failures));
        self.per_node(
            "node_bad_blocks_total",
            "Bad blocks found on it since they were last cleared.",
            |n| Some(n.bad_blocks),
        );
    }

    fn node_io(&mut self, stats: &IoStats) {
        let nodes = || stats.nodes.chunk_by(|a, b| a.number == b.number).map(|same| &same[0]);
        let each = Vec::from_iter(nodes().flat_map(|node| {
            let of_node = node_labels(node.number, &node.location);
            [("read", &node.read), ("write", &node.write)]
                .map(|(name, counts)| (format!("{of_node},{}", label("direction", name)), counts))
        }));
        let samples = |value: fn(&Operations) -> u64| {
            each.iter().map(move |(labels, counts)| (labels.clone(), value(counts)))
        };
        self.family("node_io_operations_total", "Reads or writes.", samples(|it| it.operations));
        self.family("node_io_bytes_total", "Bytes read or written.", samples(|it| it.bytes));
        let name = "node_io_latency_seconds";
        self.header(name, "How long reads or writes took.", "histogram");
        for (labels, counts) in &each {
            let bounds = stats.latency_bounds_seconds.iter().map(f64::to_string);
            let mut so_far = 0;
            for (bound, count) in bounds.chain(["+Inf".into()]).zip(&counts.latency_buckets) {
                so_far += count;
                let labels = format!("{labels},{}", label("le", bound));
                self.sample(&format!("{name}_bucket"), &labels, so_far);
            }
            self.sample(&format!("{name}_sum"), labels, counts.latency_seconds);
            self.sample(&format!("{name}_count"), labels, counts.operations);
        }
        let is_slow = |node: &NodeIo| {
            (node_labels(node.number, &node.location), node.times_slower.is_some().into())
        };
        self.family(
            "node_lagging",
            "1 while it stays far slower than its peers.",
            nodes().map(is_slow),
        );
    }
}

pub fn text(status: &Status, io_stats: &IoStats) -> String {
    let mut exposition = Exposition { status, text: String::new() };
    exposition.volume();
    exposition.snapshots();
    exposition.disks();
    exposition.replicas();
    exposition.work();
    exposition.nodes();
    exposition.node_io(io_stats);
    exposition.text
}
