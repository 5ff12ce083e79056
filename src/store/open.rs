//! Making a store, and opening one: find the nodes, choose the history, and fence off earlier writers.
//!
//! Opening has two steps. [`Store::open`] only reads, and [`Store::start`] is the first to write,
//! after every check has passed. So a refusal changes nothing.

use std::sync::Arc;
use std::sync::atomic::{AtomicBool, AtomicU64};
use std::time::SystemTime;

use bytes::Bytes;
use parking_lot::{Mutex, RwLock};

use super::cache::Cache;
use super::calls::{Calls, Link};
use super::commit::Journal;
use super::damage::Damage;
use super::description::{Description, LayoutId, Member, Shape, Shapes};
use super::find::{Arrivals, Found, Visit, connect, seat, visit_all};
use super::object::{Life, Placement};
use super::record::{History, Log};
use super::roster::{Roster, Seats, State};
use super::space::Sizes;
use super::survey::{self, Journals};
use super::{Error, NodeNumber, Object, ObjectInfo, Result, Setup, Site, Store, elect};
use crate::code::Code;
use crate::node::{Contents, Identity, Location, WriterId};

/// What the journal held.
pub struct Recovered {
    pub packs: Vec<Arc<Object>>,
    /// The checkpoint's payload, then those of the commits after it.
    pub payloads: Vec<Bytes>,
    pub arrivals: Arrivals,
}

fn next_writer(setup: &Setup, arrivals: &Arrivals) -> WriterId {
    let seen = arrivals.0.iter().flat_map(|(_, found)| {
        found.probe.fence.into_iter().chain(found.journals.listed.iter().map(|(id, _)| id.writer))
    });
    let above = seen.map(|writer| writer.epoch.saturating_add(1)).max().unwrap_or(1);
    // Safety rests on `above` alone. The clock only keeps an absent node, fenced by a mount that
    // then failed, from refusing us when it returns.
    let clock =
        setup.runtime.wall_clock().duration_since(SystemTime::UNIX_EPOCH).unwrap_or_default();
    WriterId { epoch: above.max(clock.as_secs()), nonce: setup.runtime.random() }
}

/// Unlocks every link when dropped, unless a store has taken them over.
struct Locks(Vec<(Site, Arc<Link>)>, Setup);

impl Drop for Locks {
    fn drop(&mut self) {
        super::membership::unlock(&self.1, self.0.iter().map(|(_, link)| link));
    }
}

impl Store {
    fn new(
        setup: Setup,
        writer: Option<WriterId>,
        roster: Roster,
        log: Option<&Log>,
        rotten: bool,
    ) -> Arc<Store> {
        let mut damage = Damage::default();
        damage.replay(log.map_or(&[], |log| &log.records.findings));
        Arc::new(Store {
            writer,
            serial: AtomicU64::new(1),
            sizes: Sizes::new(&setup.settings, &roster),
            cache: Cache::new(setup.settings.cache_bytes),
            roster: RwLock::new(roster),
            objects: RwLock::default(),
            retired: Mutex::default(),
            damage: Mutex::new(damage),
            damage_is_settled: AtomicBool::new(true),
            rotten: rotten && writer.is_none(),
            journal: Mutex::new(Journal::after(log)),
            history: Mutex::new(log.map_or_else(History::default, Log::history)),
            checkpoint_wanted: AtomicBool::new(false),
            repairs: Mutex::default(),
            recount: AtomicBool::new(true),
            written: AtomicU64::new(0),
            last_use: AtomicU64::new(0),
            outage: AtomicU64::new(0),
            setup,
        })
    }

    /// Makes the sites, which must be empty, the nodes of a new volume. It exists once the caller
    /// has written a checkpoint.
    pub fn create(setup: Setup, code: Code) -> Result<Arc<Store>> {
        let numbers: Vec<NodeNumber> = setup.sites.iter().map(|site| site.number).collect();
        let present =
            Shape { layout: LayoutId(1), voters: setup.sites.iter().map(|site| site.id).collect() };
        let last_number = numbers.iter().copied().max().unwrap_or(NodeNumber(0));
        let description = Description {
            volume: setup.volume,
            members: setup.sites.iter().map(|site| Member::new(site.id, site.number)).collect(),
            layouts: vec![Placement::new(present.layout, numbers, code).stored],
            shapes: Shapes { present, next: None, joint: false, last_number },
            last_repair: None,
            last_scrub: None,
        };
        let mut roster = Roster::new(description, false)?;
        let locations: Vec<Location> =
            setup.sites.iter().filter_map(|site| site.location.clone()).collect();
        for (seat, (link, disk)) in
            roster.seats.iter_mut().flatten().zip(super::candidate::vet(&setup, &locations)?)
        {
            (seat.link, seat.state, seat.problem) = (Some(link), State::Online, None);
            seat.locked = true;
            seat.member.home = disk.as_ref().map(|disk| (disk.id.clone(), disk.mount.clone()));
            seat.disk = disk.map(|disk| (disk, 0));
        }
        let writer = next_writer(&setup, &Arrivals(Vec::new()));
        let store = Store::new(setup, Some(writer), roster, None, false);
        let everyone = store.everyone();
        let targets = store.roster.read().targets(everyone);
        let wanted = targets.len();
        let made = store.change_until(&|| false, targets, |target| {
            let identity = Identity { volume: store.setup.volume, node: target.id };
            move |node, progress| {
                node.create(identity)?;
                node.lock()?;
                node.promise(writer, progress)
            }
        });
        if made.len() < wanted {
            store.release();
            return Err(Error::Refused(format!(
                "not every node could be made:{}",
                store.absentees(Seats::default())
            )));
        }
        Ok(store)
    }

    /// Finds the nodes and reads the journal. Packs can be read from the store that this returns.
    pub fn open(setup: Setup) -> Result<(Arc<Store>, Recovered)> {
        let located = setup.sites.iter().filter_map(|site| Some((site, site.location.as_ref()?)));
        let links = located.map(|(site, location)| Ok((site.clone(), connect(&setup, location)?)));
        let mut locks = Locks(links.collect::<Result<_>>()?, setup.clone());
        let visits = visit_all(&setup, &locks.0)?;
        let journals: Vec<&Journals> =
            visits.iter().filter_map(|v| Some(&v.found.as_ref().ok()?.journals)).collect();
        let Some(log) = elect::elect(&journals) else {
            let line = |visit: &Visit| {
                let problem = visit.found.as_ref().err().map_or(
                    "it is gone or empty, or has no readable journal".into(),
                    ToString::to_string,
                );
                format!("\n  {:?}: {problem}", visit.link.location.to_string())
            };
            let lines: String = visits.iter().map(line).collect();
            return Err(Error::Refused(format!(
                "no node of this volume can be read. Bring its nodes back, or give their places to `gfrfs attach`:{lines}"
            )));
        };
        let mut roster = Roster::new(log.checkpoint.description.clone(), setup.settings.degraded)?;
        let arrivals = seat(&setup, &mut roster, &log, visits)?;
        let writer = (!setup.settings.read_only).then(|| next_writer(&setup, &arrivals));
        let history = log.history();
        let mut beyond = arrivals.0.iter().filter_map(|(_, found)| found.journals.beyond_rot);
        let rotten = log.records.rotten || beyond.any(|settled| !history.contains(settled));
        let store = Store::new(setup, writer, roster, Some(&log), rotten);
        let listed = arrivals.0.iter().flat_map(|(_, found)| &found.journals.read);
        store.journal.lock().passed_over = listed.map(|copy| copy.id).collect();
        let packs = store.adopt(log.checkpoint.packs.iter().copied(), &arrivals)?;
        if store.writer.is_some() {
            if rotten && !store.settings().degraded {
                return Err(Error::Refused(format!(
                    "the journal is damaged on every node at hand, and later commits follow the damage. Bring back \
                     any other node, read what is left with -o ro, or give up those commits with -o degraded{}",
                    store.absentees(Seats::default())
                )));
            }
            store.check_majority(arrivals.voters())?;
        } else if rotten {
            log::warn!(
                "the journal is damaged, so this is the volume as it was before some later commits"
            );
        }
        let roster = store.roster.read();
        let kept = |link: &Arc<Link>| {
            let mut found = roster.iter().filter(|(_, seat)| seat.state > State::Away);
            found.any(|(_, seat)| seat.link.as_ref().is_some_and(|held| Arc::ptr_eq(held, link)))
        };
        locks.0.retain(|(_, link)| !kept(link));
        drop(roster);
        Ok((store, Recovered { packs, payloads: log.records.payloads, arrivals }))
    }

    /// Registers stored objects, with the nodes that listed them.
    pub fn adopt(
        &self,
        infos: impl Iterator<Item = ObjectInfo>,
        arrivals: &Arrivals,
    ) -> Result<Vec<Arc<Object>>> {
        let objects = self.register(infos)?;
        let roster = self.roster.read();
        for object in &objects {
            let mut holding = object.holding.lock();
            for (seat, found) in &arrivals.0 {
                let len = found.listing.get(&object.name());
                let id = roster.get(*seat).map(|seat| seat.member.id);
                let known = id.is_some_and(|id| self.damage.lock().contains((id, object.name())));
                holding.set(*seat, len.is_some(), known || len != Some(&object.node_len()));
            }
        }
        Ok(objects)
    }

    pub(super) fn register(
        &self,
        infos: impl Iterator<Item = ObjectInfo>,
    ) -> Result<Vec<Arc<Object>>> {
        let roster = self.roster.read();
        let mut objects = self.objects.write();
        let register = |info: ObjectInfo| {
            let placement = roster.placement(info.layout).cloned();
            if placement.is_none() && info.layout != LayoutId::MIRROR {
                return Err(Error::Refused(format!(
                    "the stored entry of {} names an unknown layout",
                    info.id
                )));
            }
            let object = Arc::new(Object::new(info, placement)?);
            object.holding.lock().life = Life::Stored;
            objects.insert(object.name(), object.clone());
            Ok(object)
        };
        infos.map(register).collect()
    }

    /// Becomes the writer, once every object is adopted. The caller must then write a checkpoint.
    pub fn start(self: &Arc<Self>, arrivals: Arrivals) -> Result<()> {
        let voters = arrivals.voters();
        for (seat, found) in
            arrivals.0.iter().filter(|(_, found)| found.probe.contents == Contents::Unnamed)
        {
            let target = self.roster.read().target(*seat);
            target.into_iter().for_each(|target| self.doubt(&target, &found.listing));
        }
        self.read_notes();
        self.recount();
        drop(self.census());
        let Some(writer) = self.writer else { return Ok(()) };
        self.check_not_rolled_back(&arrivals)?;
        self.check_decodable()?;
        arrivals.0.iter().for_each(|(seat, found)| self.report_damage(*seat, found));
        if arrivals.0.iter().any(|(_, found)| found.probe.contents == Contents::Unnamed) {
            self.save_damage();
        }
        let targets = self.roster.read().targets(voters);
        let mut calls = Calls::new(&self.setup);
        for target in targets {
            let (identity, link) =
                (Identity { volume: self.setup.volume, node: target.id }, target.link.clone());
            calls.start(target, &link, move |node, progress| {
                node.create(identity)?;
                node.promise(writer, progress)?;
                survey::list_journals(node, progress)
            });
        }
        let answers = calls.all(&|| {
            let roster = self.roster.read();
            roster.is_majority(voters.and(roster.prompt()))
        });
        self.roster.write().seats.iter_mut().flatten().for_each(|seat| seat.journal = false);
        for (target, answer) in answers {
            let Some((_, found)) = arrivals.0.iter().find(|(seat, _)| *seat == target.seat) else {
                continue;
            };
            match answer {
                // Only a bucket, which has no lock, lets the last writer go on until it is fenced.
                Ok(listed) if listed != found.journals.listed => return Err(Error::Changed),
                Ok(_) => self.promote(&target, &found.probe, &found.listing),
                Err(error) => self.write_failed(&target, &error),
            }
        }
        let online = self.roster.read().at_least(State::Online);
        self.check_majority(online)?;
        self.report_absentees();
        self.mend_packs();
        Ok(())
    }

    /// Counts what a look at a node has shown to be damaged. An object that it lacks may only be
    /// one that it missed, so that is left to the rebuild's report.
    fn report_damage(&self, seat: usize, found: &Found) {
        let objects = self.objects.read();
        let misshapen = found.listing.iter().filter(|&(name, &len)| {
            objects.get(name).is_some_and(|object| object.node_len() != len)
        });
        let others = [found.probe.contents == Contents::Unnamed, found.journals.is_damaged()];
        let files = misshapen.count() + others.into_iter().filter(|&damaged| damaged).count();
        drop(objects);
        if let Some(seat) = self.roster.write().get_mut(seat).filter(|_| files > 0) {
            log::warn!("{} is damaged: {files} of its files must be written anew", seat.label());
            seat.member.bad_blocks += files as u64;
        }
    }

    pub(super) fn everyone(&self) -> Seats {
        self.roster.read().select(|_| true)
    }
}
