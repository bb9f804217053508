//! A recording that was cut off, as it lies: around other files on a card, or as a file of its own.

use std::path::Path;

use foldhash::HashMap;

use super::carve::{Carved, FRAGMENTED};
use super::examine::{Trust, examine};
use super::marking::{UNFINISHED, remark};
use super::{Origin, Rescue, Source};
use crate::device::{Device, Shared, Span};
use crate::format::detached;
use crate::model::{Extent, Flags, Kind, NodeId, Units, Volume};
use crate::recover::budget::Budget;
use crate::recover::content::recording::{self, UnindexedMovie};
use crate::recover::content::{
    self, Category, Expected, FileType, Fragment, Gathered, Verdict, extension_of, usual_extension,
};
use crate::recover::destroyed::SECTOR;
use crate::recover::unchained::{ClusterGrid, Space};

/// Lengthens the carved recordings that end where another file is in their way. A camera takes
/// the next free cluster, so each is followed through the free runs after that file.
pub fn follow_around_files(
    device: &dyn Device,
    carved: &mut [Carved],
    sources: &[Source],
    space: &mut Space,
    budget: &Budget,
) {
    for file in carved.iter_mut().filter(|file| file.is_unfinished) {
        let [(Some(start), len)] = file.fragments[..] else { continue };
        // A last packet that was cut in two may have been left out.
        let obstacle = space.next_taken(start + len).filter(|at| at - (start + len) < SECTOR);
        let mut grids =
            sources.iter().map(|it| ClusterGrid::of(it.volume().units, it.start, device.len()));
        let grid = grids.find(|grid| {
            (grid.origin..grid.end).contains(&start) && grid.round_down(start) == start
        });
        let (Some(obstacle), Some(grid)) = (obstacle, grid) else { continue };
        let head = device.bytes(Span::new(start, SECTOR));
        let Some(file_type) = FileType::of(&head).filter(|_| budget.spend(len)) else { continue };

        let onward = space.onward(grid.round_up(obstacle), grid);
        let runs = [Span::between(start, obstacle)].into_iter().chain(onward);
        let mut fragments: Vec<Fragment> = runs.map(|run| (Some(run.start), run.len)).collect();
        let joined = Gathered::new(device, fragments.iter().copied(), u64::MAX);
        let found = content::validate(file_type, &joined);
        budget.charge(found.cost);
        let (longer, is_closed) = match found.verdict {
            Verdict::Unfinished { len } => (len, false),
            // A stream that is only fragmented looks cut off until its end is seen.
            Verdict::Whole { len, .. } if content::stream_type(&head).is_some() => (len, true),
            _ => continue,
        };
        budget.skip((longer == joined.len() && space.has_too_many_runs(grid)).into());
        if longer > obstacle - start {
            let mut left = longer;
            fragments.retain_mut(|(_, len)| {
                *len = left.min(*len);
                left -= *len;
                *len > 0
            });
            space.claim(&fragments, longer, true);
            (file.fragments, file.len) = (fragments, longer);
            if is_closed {
                (file.is_unfinished, file.reason) = (false, FRAGMENTED);
            }
        }
    }
}

/// A recorder that loses power leaves an empty entry, and a recording with no entry. Marks the
/// empty files of the recordings' types. If a type has one of each, returns its name by extension.
pub fn names_of_recordings(
    carved: &[Carved],
    sources: &mut [Source],
) -> HashMap<&'static str, Vec<u8>> {
    // Cameras do not keep to the brands of MP4 and MOV.
    let type_of =
        |name: &[u8]| usual_extension(name).map(|it| if it == "mov" { "mp4" } else { it });
    let mut by_type: HashMap<_, (Vec<&'static str>, Vec<Vec<u8>>)> = HashMap::default();
    for file in carved.iter().filter(|file| file.is_unfinished) {
        let Some(file_type) = type_of(format!("a.{}", file.extension).as_bytes()) else { continue };
        by_type.entry(file_type).or_default().0.push(file.extension);
    }
    for volume in sources.iter_mut().map(|source| &mut source.analysis.volume) {
        for node in volume.ids() {
            let is_empty = volume[node].kind == Kind::File && volume[node].size == 0;
            if is_empty
                && !volume[node].flags.has(Flags::DELETED)
                && let Some((_, names)) =
                    type_of(volume.name(node)).and_then(|it| by_type.get_mut(it))
            {
                names.push(volume.name(node).to_vec());
                let reason = "it is empty; its data may be an unfinished recording in carved/";
                volume.mark_incomplete(node, 0, reason);
            }
        }
    }
    let pairs = by_type.into_values().filter(|(found, names)| found.len() == 1 && names.len() == 1);
    pairs.map(|(found, mut names)| (found[0], names.remove(0))).collect()
}

impl Rescue {
    /// If the file at `path` is no medium but one recording, a rescue of that.
    pub fn of_recording(device: &Shared, path: &Path) -> Option<Self> {
        let name = path.file_name()?.as_encoded_bytes();
        // An image may start with a recording too, so the name must say that it is one.
        let (named, category) =
            (FileType::named_by(name)?, Category::of_extension(extension_of(name)));
        let is_cut_off = match named {
            FileType::Iso => UnindexedMovie::read(device.as_ref()).is_some(),
            FileType::Riff => recording::rebuild_riff(device.as_ref()).is_some(),
            _ => false,
        };
        let is_recording = matches!(category, Some(Category::Video | Category::Audio))
            && Expected::Typed(named).type_of(&device.bytes(Span::new(0, SECTOR))).is_some();
        if !is_cut_off && !is_recording {
            return None;
        }
        let range = Extent::new(0, device.len().div_ceil(SECTOR).try_into().ok()?);
        let units = Units { noun: "sector", size: SECTOR as u32, range, origin: 0 };
        let mut volume = Volume::new("recording", units);
        let node = volume.add(NodeId::ROOT, name, Kind::File);
        volume.set_extents(node, &[range]);
        volume[node].size = device.len();
        let mut analysis = detached::analysis(device, volume, HashMap::default());
        let mut notes = Vec::new();
        let fault = if is_cut_off {
            Some(UNFINISHED.into())
        } else {
            remark(examine(&analysis, node, Trust::None).0)
        };
        match fault {
            Some(fault) => analysis.volume.mark_guessed(node, device.len(), fault),
            None => notes.push("no fault was found in this recording, so it is only copied".into()),
        }
        let sources = vec![Source::new(Origin::File, 0, analysis)];
        Some(Self { notes, ..Self::of_sources(sources, device.len()) })
    }
}
