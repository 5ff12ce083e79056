//! Where a directory node keeps its segments, and listing them in pages.
//!
//! They lie in `segments/` until that has ten thousand names, and from then on new ones go to its
//! subfolders. A file never moves, so whoever looks for one tries both places.

use std::collections::BinaryHeap;
use std::fs;
use std::path::Path;

use super::files::{UNFINISHED, absent_as_none, names};
use crate::node::{Error, Kind, Name, ObjectId, Page, Progress, Result};

const MOST_FLAT: usize = 10_000;
/// The folder may exceed that by this many, so that the names need not be counted for each put.
const SLACK: usize = 1000;
const SUBFOLDERS: u64 = 4096;
/// A writer puts this many serials in a row into one subfolder, which keeps them close on the disk.
const RUN: u64 = 256;
const PAGE: usize = 4096;
/// Each page of `segments/` itself reads all its names, so a huge one gets larger pages.
const MOST_FLAT_PAGES: usize = 64;

fn subfolder_name(number: u64) -> String {
    format!("{number:03x}")
}

fn subfolder_number(name: &str) -> Option<u64> {
    let number = u64::from_str_radix(name, 16).ok()?;
    (number < SUBFOLDERS && subfolder_name(number) == name).then_some(number)
}

pub fn is_subfolder(name: &str) -> bool {
    subfolder_number(name).is_some()
}

pub fn subfolder_of(id: ObjectId) -> String {
    subfolder_name(id.writer.nonce.wrapping_add(id.serial / RUN) % SUBFOLDERS)
}

/// The paths inside a node where an object may be, in the order in which they count.
pub fn paths(name: Name) -> impl Iterator<Item = String> {
    let nested = move || format!("{}/{}/{}", name.kind.folder(), subfolder_of(name.id), name.id);
    let nested = std::iter::once_with(nested).take(usize::from(name.kind == Kind::Segment));
    std::iter::once(name.to_string()).chain(nested)
}

/// How many more names `segments` takes before it is counted again. `None` if new ones go to subfolders.
pub fn room(segments: &Path, progress: &Progress) -> Result<Option<usize>> {
    let mut count = 0;
    for name in names(segments)? {
        count += 1;
        if is_subfolder(&name?) || count >= MOST_FLAT {
            return Ok(None);
        }
        progress.tick();
    }
    Ok(Some(MOST_FLAT + SLACK - count))
}

/// One page, and what else was seen on the way.
#[derive(Default)]
pub struct Listed {
    pub page: Page,
    pub unfinished: Vec<String>,
    pub subfolders: Vec<String>,
}

/// Those of `ids` that are files in `folder`, with their lengths.
pub fn measure(
    folder: &Path,
    ids: impl IntoIterator<Item = ObjectId>,
    progress: &Progress,
) -> Result<Vec<(ObjectId, u64)>> {
    let mut objects = Vec::new();
    for id in ids {
        let found = absent_as_none(folder.join(id.to_string()).symlink_metadata())?;
        objects.extend(found.filter(fs::Metadata::is_file).map(|found| (id, found.len())));
        progress.tick();
    }
    Ok(objects)
}

pub fn ids(folder: &Path, progress: &Progress) -> Result<Vec<ObjectId>> {
    let mut ids = Vec::new();
    for name in names(folder)? {
        ids.extend(name?.parse::<ObjectId>());
        progress.tick();
    }
    // They were made in this order, so their inodes lie in it.
    ids.sort_unstable();
    Ok(ids)
}

/// The least ids above `after` in `segments` itself.
fn flat_page(segments: &Path, after: Option<ObjectId>, progress: &Progress) -> Result<Listed> {
    let mut listed = Listed::default();
    let mut least = BinaryHeap::new();
    let mut least_left_out = None;
    let mut first_subfolder = None;
    for (count, name) in names(segments)?.enumerate() {
        let name = name?;
        progress.tick();
        if let Ok(id) = name.parse() {
            if Some(id) > after && least_left_out.is_none_or(|left_out| id < left_out) {
                least.push(id);
            }
            if least.len() > PAGE.max(count / MOST_FLAT_PAGES) {
                least_left_out = least.pop();
            }
        } else if let Some(number) = subfolder_number(&name) {
            first_subfolder = Some(number.min(first_subfolder.unwrap_or(number)));
        } else if name.ends_with(UNFINISHED) {
            listed.unfinished.push(name);
        }
    }
    let last = least_left_out.and(least.peek()).map(ObjectId::to_string);
    listed.page.next = last.or(first_subfolder.map(subfolder_name));
    listed.page.objects = measure(segments, least.into_sorted_vec(), progress)?;
    Ok(listed)
}

/// Whole subfolders, from number `first` on.
fn nested_page(segments: &Path, first: u64, progress: &Progress) -> Result<Listed> {
    let mut listed = Listed::default();
    for name in (first..SUBFOLDERS).map(subfolder_name) {
        if listed.page.objects.len() >= PAGE {
            listed.page.next = Some(name);
            break;
        }
        let folder = segments.join(&name);
        let mut ids = ids(&folder, progress)?;
        ids.retain(|&id| subfolder_of(id) == name);
        if !ids.is_empty() {
            listed.page.objects.extend(measure(&folder, ids, progress)?);
            listed.subfolders.push(name);
        }
    }
    Ok(listed)
}

pub fn page(segments: &Path, from: &str, progress: &Progress) -> Result<Listed> {
    match (subfolder_number(from), from.parse()) {
        (Some(first), _) => nested_page(segments, first, progress),
        (_, Ok(after)) => flat_page(segments, Some(after), progress),
        _ if from.is_empty() => flat_page(segments, None, progress),
        _ => Err(Error::Refused("no page of its listing starts there".into())),
    }
}
