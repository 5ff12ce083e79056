//! A process's way to one simulated disk: a [`Node`] with the locks and fences of the real ones.

use std::sync::Arc;
use std::time::Duration;

use bytes::Bytes;
use parking_lot::MutexGuard;

use super::disk::{Change, Disk, Lock, SECTOR, Trouble};
use super::world::{Lie, World, WorldState};
use crate::node::block::checksum;
use crate::node::{
    self, Contents, Error, Identity, Kind, Name, Node, ObjectId, Page, Probe, Progress, Result,
    WriterId,
};

pub struct Handle {
    world: Arc<World>,
    process: usize,
    disk: usize,
    id: u64,
}

fn silence() -> Error {
    Error::Silent(Duration::from_secs(5))
}

fn refusal() -> Error {
    Error::Unreachable("connection refused".into())
}

fn eio() -> Error {
    Error::Io("input/output error".into())
}

impl Handle {
    pub fn new(world: &Arc<World>, process: usize, disk: usize) -> Handle {
        let id = world.lock().rng.u64(..);
        Handle { world: world.clone(), process, disk, id }
    }

    /// The trouble that this call meets.
    fn trouble(&self, state: &mut WorldState) -> Option<Trouble> {
        state.count_event();
        if state.disks[self.disk].trouble.is_none() {
            state.land_some(self.disk);
        }
        let disk = &mut state.disks[self.disk];
        disk.trouble.iter_mut().for_each(|(_, wait)| *wait = wait.saturating_sub(1));
        disk.settle_ceiling();
        let (trouble, 0) = disk.trouble? else { return None };
        if trouble == Trouble::Unmounted {
            state.disks[self.disk].lock = None;
        }
        let disk = &mut state.disks[self.disk];
        if trouble == Trouble::ShutDown && disk.lock.is_none_or(|lock| !lock.stale) {
            let lock = disk.lock;
            disk.cut_power(&mut state.rng);
            disk.lock = lock.map(|lock| Lock { stale: true, ..lock });
        }
        (trouble != Trouble::Flaky || state.rng.u8(..4) == 0).then_some(trouble)
    }

    /// Begins a call that changes nothing, and says whether the disk is mounted.
    fn begin_read(&self) -> Result<(MutexGuard<'_, WorldState>, bool)> {
        let mut state = self.world.lock();
        match self.trouble(&mut state) {
            _ if state.processes[self.process].dead => Err(silence()),
            Some(Trouble::Away) => Err(refusal()),
            Some(Trouble::Hung) => Err(silence()),
            Some(Trouble::Flaky | Trouble::ShutDown) => Err(eio()),
            // A disk cannot be mounted again while anyone holds it.
            _ if state.disks[self.disk].lock.is_some_and(|lock| lock.stale) => Err(eio()),
            trouble => Ok((state, trouble != Some(Trouble::Unmounted))),
        }
    }

    fn held(&self, state: &WorldState) -> Option<Lock> {
        state.disks[self.disk].lock.filter(|lock| lock.handle == self.id)
    }

    /// Lets `edit` change the reserve, which no crash is taken to undo.
    fn on_reserve(&self, edit: impl FnOnce(&mut Disk) -> u64) -> Result<u64> {
        let (mut state, _) = self.begin_read()?;
        self.held(&state).ok_or(Error::NotLocked)?;
        let disk = &mut state.disks[self.disk];
        if disk.trouble == Some((Trouble::ReadOnly, 0)) { Err(eio()) } else { Ok(edit(disk)) }
    }

    fn change(&self, change: Change) -> Result<()> {
        let hook = self.world.hook.lock().clone();
        hook.into_iter().for_each(|hook| hook(&change));
        let state = &mut *self.world.lock();
        let trouble = self.trouble(state);
        if !state.processes[self.process].sends(&change, self.disk) {
            return Err(silence());
        }
        let lock = self.held(state);
        let dead = state.processes[self.process].dead;
        let (allowed, lie) = match &change {
            Change::Create(_) => (true, None),
            Change::Promise(_) => (lock.is_some(), None),
            Change::Put(..) => (lock.is_some_and(|lock| lock.promised), Some(Lie::PutIsNotSynced)),
            _ => (lock.is_some_and(|lock| lock.promised), Some(Lie::AppendIsNotSynced)),
        };
        if let Change::Put(_, bytes) | Change::Append(_, _, bytes) = &change {
            state.digest = checksum(state.digest ^ self.disk as u64, &bytes[..bytes.len().min(64)]);
        }
        let disk = &mut state.disks[self.disk];
        match trouble {
            Some(Trouble::Away) => return Err(refusal()),
            _ if disk.lock.is_some_and(|lock| lock.stale) => return Err(eio()),
            _ if !allowed && state.lie != Some(Lie::FenceIsIgnored) => {
                return Err(Error::NotLocked);
            }
            Some(Trouble::ReadOnly | Trouble::Unmounted | Trouble::ShutDown) => return Err(eio()),
            Some(Trouble::Hung) => disk.late.push(change),
            Some(Trouble::Flaky) => {
                disk.interrupt(change, &mut state.rng);
                return Err(eio());
            }
            _ if dead => disk.interrupt(change, &mut state.rng),
            _ => {
                let promise = matches!(change, Change::Promise(_));
                disk.apply(change, lie.is_none() || lie != state.lie)?;
                disk.lock.iter_mut().for_each(|lock| lock.promised |= promise);
                return Ok(());
            }
        }
        Err(silence())
    }
}

impl Node for Handle {
    fn probe(&self) -> Result<Probe> {
        let (state, mounted) = self.begin_read()?;
        let disk = &state.disks[self.disk];
        let id = if mounted { self.disk.to_string() } else { "root".into() };
        Ok(Probe {
            foreign_changes: Some(0),
            stamp: Some(
                disk.image
                    .files
                    .keys()
                    .fold(0, |sum, name| checksum(sum, &name.id.serial.to_le_bytes())),
            ),
            contents: if mounted { disk.contents() } else { Contents::Empty },
            fence: disk.image.fence.filter(|_| mounted),
            locked: self.held(&state).is_some(),
            disk: Some(node::Disk {
                mount: id.clone(),
                id,
                total: disk.capacity,
                free: disk.reported_free(),
                reserved: if mounted { disk.reserved } else { 0 },
                ..node::Disk::default()
            }),
        })
    }

    fn create(&self, identity: Identity) -> Result<()> {
        let found = self.world.lock().disks[self.disk].image.identity;
        match found {
            Some(found) if found == identity => Ok(()),
            Some(_) => Err(Error::Refused("it is another node already".into())),
            None => self.change(Change::Create(identity)),
        }
    }

    fn lock(&self) -> Result<()> {
        let (mut state, mounted) = self.begin_read()?;
        match state.disks[self.disk].lock {
            _ if !mounted => return Err(Error::NotFound),
            Some(lock) if lock.handle == self.id => return Ok(()),
            Some(_) => return Err(Error::Busy),
            // Calls that hung under an earlier lock may still land.
            None => {}
        }
        let lock = Lock { process: self.process, handle: self.id, promised: false, stale: false };
        state.disks[self.disk].lock = Some(lock);
        Ok(())
    }

    fn unlock(&self) {
        self.world.lock().disks[self.disk].lock.take_if(|lock| lock.handle == self.id);
    }

    fn promise(&self, writer: WriterId, _: &Progress) -> Result<()> {
        self.change(Change::Promise(writer))
    }

    fn list(&self, kind: Kind, _: &Progress) -> Result<Vec<(ObjectId, u64)>> {
        let (mut state, mounted) = self.begin_read()?;
        let files = state.disks[self.disk].image.files.iter();
        let files = files.filter(|(name, _)| mounted && name.kind == kind);
        let mut listed: Vec<_> = files.map(|(name, bytes)| (name.id, bytes.len() as u64)).collect();
        state.rng.shuffle(&mut listed);
        Ok(listed)
    }

    fn list_segments(&self, from: &str, progress: &Progress) -> Result<Page> {
        let after = from.parse().ok();
        let mut objects = self.list(Kind::Segment, progress)?;
        objects.retain(|&(id, _)| Some(id) > after);
        objects.sort_unstable();
        let most = 1 << self.world.lock().rng.u8(..8);
        let next = objects.get(most).map(|_| objects[most - 1].0.to_string());
        objects.truncate(most);
        Ok(Page { objects, next })
    }

    fn read(&self, name: Name, offset: u64, len: u64, _: &Progress) -> Result<Bytes> {
        let (state, mounted) = self.begin_read()?;
        let file = state.disks[self.disk].image.files.get(&name).filter(|_| mounted);
        let file = file.ok_or(Error::NotFound)?;
        let clip = |at: u64| at.min(file.len() as u64) as usize;
        let range = clip(offset)..clip(offset.saturating_add(len));
        let sectors = range.start as u64 / SECTOR..(range.end as u64).div_ceil(SECTOR);
        let bad = &state.disks[self.disk].image.bad_sectors;
        if !range.is_empty()
            && bad.range((name, sectors.start)..(name, sectors.end)).next().is_some()
        {
            return Err(eio());
        }
        Ok(file.slice(range))
    }

    fn put(&self, name: Name, parts: &[Bytes], _: &Progress) -> Result<()> {
        self.change(Change::Put(name, parts.concat().into()))
    }

    fn append(&self, name: Name, offset: u64, data: Bytes, _: &Progress) -> Result<()> {
        self.change(Change::Append(name, offset, data))
    }

    fn delete(&self, name: Name) -> Result<()> {
        self.change(Change::Delete(name))
    }

    fn hold_reserve(&self, bytes: u64, _: &Progress) -> Result<u64> {
        self.on_reserve(|disk| disk.hold(bytes))
    }

    fn release_reserve(&self, bytes: u64, keep: u64) -> Result<u64> {
        self.on_reserve(|disk| disk.release(bytes, keep))
    }
}
