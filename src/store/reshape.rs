//! Beginning a change of layout, if it fits.

use std::sync::Arc;

use super::candidate::{examine, refuse};
use super::description::{LayoutId, Member, Room, Shape};
use super::object::Placement;
use super::roster::{Roster, Seat, State};
use super::{Error, NodeNumber, Result, Store};
use crate::code::Code;
use crate::node::{Contents, Disk, Location};

/// What a reshape would do, in bytes.
#[derive(Debug, Clone, serde::Serialize, serde::Deserialize)]
pub struct Forecast {
    /// The files' data, all of which is recoded.
    pub data: u64,
    /// What that takes on each node, before and after.
    pub per_node_now: u64,
    pub per_node_then: u64,
    /// The bytes of files that the volume could then hold, unless no node's size is known.
    #[serde(default)]
    pub size_then: Option<u64>,
}

impl Store {
    /// Says what a change of layout needs, and unless `dry_run`, begins it. `data` is the bytes in
    /// live segments.
    pub fn reshape(
        &self,
        code: Code,
        add: &[Location],
        remove: &[NodeNumber],
        data: u64,
        dry_run: bool,
    ) -> Result<Forecast> {
        self.begin_change()?;
        let mut newcomers = Vec::new();
        let mut new_disks = Vec::new();
        let last_number = self.roster.read().shapes.last_number.0;
        for ((location, found), number) in
            add.iter().zip(examine(&self.setup, add)).zip(last_number + 1..)
        {
            let candidate = found.or_else(|error| refuse(location, error))?;
            newcomers.push((
                Member::new(self.name_newcomer(&candidate)?, NodeNumber(number)),
                candidate.link,
            ));
            new_disks.extend(candidate.probe.disk.map(|disk| (location.to_string(), disk)));
        }
        let roster = self.roster.read();
        if roster.shapes.next.is_some() {
            return Err(Error::Refused(
                "a replace or reshape is under way; `gfrfs repair` waits for it".into(),
            ));
        }
        if let Some(unknown) =
            remove.iter().find(|&&number| roster.newest().position(number).is_none())
        {
            return Err(Error::Refused(format!(
                "the volume has no node {unknown} to remove; see `gfrfs status`"
            )));
        }
        let staying = roster
            .iter()
            .map(|(_, seat)| seat)
            .filter(|seat| !remove.contains(&seat.member.number));
        if let Some(absent) = staying.clone().find(|seat| seat.state != State::Online) {
            return Err(Error::Refused(format!(
                "{} is offline. Bring it back, replace it, or remove it too",
                absent.label()
            )));
        }
        let mut members: Vec<&Member> =
            staying.map(|seat| &seat.member).chain(newcomers.iter().map(|(m, _)| m)).collect();
        members.sort_by_key(|member| member.number);
        if members.len() != code.layout().n() {
            let (n, left) = (code.layout().n(), members.len());
            return Err(Error::Refused(format!(
                "the layout has {n} nodes, and the volume would have {left}"
            )));
        }
        let layout = LayoutId(roster.shapes.present.layout.0 + 1);
        let placement =
            Placement::new(layout, members.iter().map(|member| member.number).collect(), code);
        let voters = members.iter().map(|member| member.id).collect();
        let per_node_now = roster.newest().takes(data);
        let stays = |seat: &Seat| placement.position(seat.member.number).is_some();
        let shares = self.shares_then(&roster, stays, &new_disks, per_node_now);
        let per_node_then = placement.takes(data);
        self.check_fit(&roster, &placement, &shares, per_node_then)?;
        let size_then = self.size_with(&roster, &placement, &shares);
        let forecast = Forecast { data, per_node_now, per_node_then, size_then };
        drop(roster);
        if !dry_run {
            self.enlist(newcomers, |roster| {
                roster.shapes.last_number = NodeNumber(last_number + add.len() as u32);
                roster.shapes.next = Some(Shape { layout, voters });
                roster.placements.push(Arc::new(placement));
            })?;
        }
        Ok(forecast)
    }

    /// What putting a node at `location` in the place of node `number` would do.
    pub fn forecast_replace(
        &self,
        number: NodeNumber,
        location: &Location,
        data: u64,
    ) -> Result<Forecast> {
        let candidate = examine(&self.setup, std::slice::from_ref(location)).remove(0);
        let candidate = candidate.or_else(|error| refuse(location, error))?;
        let roster = self.roster.read();
        if roster.newest().position(number).is_none() {
            return Err(no_such_node(number));
        }
        let per_node = roster.newest().takes(data);
        let stays = |seat: &Seat| seat.member.number != number && !roster.is_leaving(seat);
        // A node that has only moved holds its data already.
        let moved = matches!(candidate.probe.contents, Contents::Named(_));
        let held = if moved { per_node } else { 0 };
        let disk =
            candidate.probe.disk.map(|disk| Disk { free: disk.free.saturating_add(held), ..disk });
        let new = Vec::from_iter(disk.map(|disk| (location.to_string(), disk)));
        let shares = self.shares_then(&roster, stays, &new, per_node);
        let size_then = self.size_with(&roster, roster.newest(), &shares);
        Ok(Forecast { data, per_node_now: per_node, per_node_then: per_node, size_then })
    }

    /// Each node's part of its disk, once the `new` ones have come and only those that `stay` are left.
    fn shares_then(
        &self,
        roster: &Roster,
        stays: impl Fn(&Seat) -> bool,
        new: &[(String, Disk)],
        per_node_now: u64,
    ) -> Vec<(String, Room)> {
        let (present, absent): (Vec<&Seat>, Vec<&Seat>) =
            roster.iter().map(|(_, seat)| seat).partition(|seat| seat.state >= self.in_use());
        let old = present.into_iter().filter_map(|seat| {
            Some((
                seat.location(),
                &seat.disk.as_ref()?.0,
                per_node_now + roster.metadata_len,
                stays(seat),
            ))
        });
        let new = new.iter().map(|(location, disk)| (location.clone(), disk, 0, true));
        let nodes: Vec<_> = old.chain(new).collect();
        let share = |(location, disk, ..): &(String, &Disk, u64, bool)| {
            let sharers = || nodes.iter().filter(|(_, other, ..)| other.id == disk.id);
            let count = sharers().filter(|(.., stays)| *stays).count() as u64;
            let usable =
                sharers().fold(disk.free, |sum, (_, _, held, _)| sum.saturating_add(*held));
            (location.clone(), Room { total: disk.total / count, usable: usable / count })
        };
        let absent = absent.into_iter().filter(|seat| stays(seat));
        let remembered = absent.filter_map(|seat| Some((seat.location(), seat.member.room?)));
        nodes.iter().filter(|(.., stays)| *stays).map(share).chain(remembered).collect()
    }

    /// What a node needs beside its segments.
    fn overhead(&self, roster: &Roster, placement: &Placement, room: Room) -> u64 {
        let (cleaning, metadata) = self.reserve(roster, placement, room.total);
        roster.metadata_len + cleaning + metadata
    }

    fn size_with(
        &self,
        roster: &Roster,
        placement: &Placement,
        shares: &[(String, Room)],
    ) -> Option<u64> {
        let size = |&(_, room): &(String, Room)| {
            placement.holds(room.usable.saturating_sub(self.overhead(roster, placement, room)))
        };
        shares.iter().map(size).min()
    }

    /// Old segments are freed as new ones are written, so only the end has to fit, with the reserve.
    fn check_fit(
        &self,
        roster: &Roster,
        next: &Placement,
        shares: &[(String, Room)],
        per_node: u64,
    ) -> Result<()> {
        for (location, room) in shares {
            let (needs, has) = (per_node + self.overhead(roster, next, *room), room.usable);
            if needs > has {
                return Err(Error::Refused(format!(
                    "the new layout does not fit: the disk of {location:?} needs room for {needs} bytes and has {has}. \
                     Free some space, add nodes, or choose a layout that stores less; nothing was changed"
                )));
            }
        }
        Ok(())
    }
}

pub(super) fn no_such_node(number: NodeNumber) -> Error {
    Error::Refused(format!("the volume has no node {number} to replace; see `gfrfs status`"))
}
