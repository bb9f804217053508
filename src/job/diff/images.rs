//! Comparing two whole inputs: images, with all their partitions, or host directories.

use std::path::Path;

use super::fields::{FieldChange, Side, fields, labelled};
use super::files::FileChanges;
use super::findings_not_shared;
use super::place::Labels;
use super::tree::Tree;
use super::wording::Wording;
use crate::device::{Span, Window};
use crate::error::{Error, Result};
use crate::format::disk::{DiskLayout, Selection};
use crate::job::image::{Image, OpenVolume};
use crate::model::{Finding, spans_without};
use crate::text;
use crate::write::plan::host_tree::{self, HostEntry};

/// One side of a diff, read and checked.
pub enum Input {
    Directory(Vec<HostEntry>),
    Image(Box<OpenImage>),
}

pub struct OpenImage {
    pub image: Image,
    layout: Option<DiskLayout>,
    pub volumes: Vec<OpenVolume>,
    /// Why a partition, or else the whole image, cannot be read as a volume.
    pub failures: Vec<(Option<u32>, Error)>,
}

impl Input {
    pub fn directory(path: &Path) -> Result<Self> {
        host_tree::list(path).map(Self::Directory)
    }

    /// An image with no readable volume is no error here, since its bytes can still be compared.
    pub fn image(image: Image, selection: &Selection) -> Result<Self> {
        let layout = match image.find_volumes(selection) {
            // A partition may be compared with the image of one volume.
            Err(error) if selection.partition.is_some() || selection.offset.is_some() => {
                let whole = Selection { partition: None, offset: None, ..*selection };
                let bare = image.find_volumes(&whole).ok().filter(|it| it.scheme.is_none());
                Ok(bare.ok_or(error)?)
            }
            layout => layout,
        };
        let (mut volumes, mut failures) = (Vec::new(), Vec::new());
        let layout = layout.map_err(|error| failures.push((None, error))).ok();
        for location in layout.iter().flat_map(|layout| &layout.locations) {
            match OpenVolume::read_only(&image, location, &selection.options) {
                Ok(volume) => volumes.push(volume),
                Err(error) => failures.push((location.partition, error)),
            }
        }
        Ok(Self::Image(Box::new(OpenImage { image, layout, volumes, failures })))
    }

    /// Its files, to compare with a host directory.
    fn only_tree(&self) -> Result<Tree<'_>> {
        let opened = match self {
            Self::Directory(entries) => return Ok(Tree::Host(entries)),
            Self::Image(opened) => opened,
        };
        opened.layout.as_ref().map(DiskLayout::only).transpose()?;
        opened.volumes.first().map(|it| Tree::Volume(&it.analysis)).ok_or_else(|| opened.failure())
    }

    /// Fails if it has shrunk or gone while it was read.
    fn require_present(&self) -> Result<()> {
        let entries = match self {
            Self::Directory(entries) => entries,
            Self::Image(opened) => return opened.image.device.require_present(),
        };
        let has_failed = |entry: &&HostEntry| {
            entry.content.as_ref().is_some_and(|it| !it.unreadable().is_empty())
        };
        let Some(entry) = entries.iter().find(has_failed) else { return Ok(()) };
        let path = text::host_path(&entry.path);
        Err(Error::refused(format!("{path} became shorter or unreadable; try again")))
    }
}

impl OpenImage {
    fn failure(&self) -> Error {
        let name = text::host_path(&self.image.path);
        let Some((_, error)) = self.failures.first() else { return Error::unrecognised(name) };
        Error::unrecognised(format!("{name}: {}", error.message())).with_hints_of(error)
    }

    fn volume_at(&self, start: u64) -> Option<&OpenVolume> {
        self.volumes.iter().find(|volume| volume.start == start)
    }

    /// Whether its partition table has no such partition, which is more than being unreadable.
    fn lacks(&self, partition: Option<u32>) -> bool {
        self.layout.as_ref().is_some_and(|layout| {
            let mut all = layout.locations.iter().chain(layout.skipped.iter().map(|it| &it.0));
            layout.scheme.is_some()
                && partition.is_some()
                && all.all(|it| it.partition != partition)
        })
    }

    fn labels(&self) -> Labels<'_> {
        let table = self.layout.as_ref().filter(|layout| layout.scheme.is_some());
        table.map_or(Labels::Unknown, |layout| Labels::Disk(&self.image.device, layout))
    }
}

/// What changed in one volume, or outside all volumes.
#[derive(Default)]
pub struct PartDiff<'a> {
    /// Where a side has none, it is a directory, is unreadable, or lacks the partition.
    pub volumes: [Option<&'a OpenVolume>; 2],
    pub files: FileChanges<'a>,
    /// Their offsets count from the start of the image.
    pub changes: Vec<FieldChange>,
    /// Those that went, and those that came.
    pub findings: [Vec<&'a Finding>; 2],
}

impl PartDiff<'_> {
    pub fn partition(&self) -> Option<u32> {
        self.volumes.iter().rev().flatten().find_map(|volume| volume.location.partition)
    }

    pub fn is_empty(&self) -> bool {
        self.files.is_empty() && self.changes.is_empty() && self.findings.iter().all(Vec::is_empty)
    }
}

pub struct Diff<'a> {
    /// Only those that changed.
    pub parts: Vec<PartDiff<'a>>,
}

impl<'a> Diff<'a> {
    /// With a volume chosen by `selection`, nothing outside it is compared.
    pub fn new(inputs: [&'a Input; 2], selection: &Selection) -> Result<Self> {
        let mut parts = match inputs {
            [Input::Image(old), Input::Image(new)] => {
                if old.volumes.is_empty() && new.volumes.is_empty() {
                    return Err(old.failure());
                } else if selection.partition.is_some() || selection.offset.is_some() {
                    vec![chosen_volumes([old, new])?]
                } else {
                    whole_images([old, new])
                }
            }
            [old, new] => {
                let files = FileChanges::between([old.only_tree()?, new.only_tree()?], None);
                vec![PartDiff { files, ..PartDiff::default() }]
            }
        };
        inputs.into_iter().try_for_each(Input::require_present)?;
        parts.retain(|part| !part.is_empty());
        Ok(Self { parts })
    }
}

/// The two may start at different offsets. Those of the changes are the new image's.
fn chosen_volumes(images: [&OpenImage; 2]) -> Result<PartDiff<'_>> {
    let [old, new] = images.map(|image| image.volumes.first().ok_or_else(|| image.failure()));
    let (old, new) = (old?, new?);
    let mut changes = fields([old, new].map(Side::of), &[Span::new(0, u64::MAX)]);
    changes.extend(length_change("volume", [old.base.len(), new.base.len()]));
    let changed = shift(&mut changes, new.start);
    let mut part = PartDiff { volumes: [Some(old), Some(new)], changes, ..PartDiff::default() };
    compare_volumes(&mut part, images, Some(&changed));
    Ok(part)
}

/// Returns the spans as they were.
fn shift(changes: &mut [FieldChange], by: u64) -> Vec<Span> {
    let spans = changes.iter().map(|change| change.span).collect();
    for change in changes {
        change.span = change.span.shifted(by);
    }
    spans
}

/// Files are compared between the volumes of one partition number; bytes, at the same offset.
fn whole_images(images: [&OpenImage; 2]) -> Vec<PartDiff<'_>> {
    let [old, new] = images;
    let is_single = images.iter().all(|it| it.volumes.len() == 1 && it.failures.is_empty())
        && images.iter().any(|it| it.volumes[0].location.partition.is_none());
    let are_partners =
        |a: &OpenVolume, b: &OpenVolume| is_single || a.location.partition == b.location.partition;
    let mut pairs: Vec<[Option<&OpenVolume>; 2]> = (new.volumes.iter())
        .map(|after| [old.volumes.iter().find(|it| are_partners(it, after)), Some(after)])
        .collect();
    let gone = old.volumes.iter().filter(|it| !new.volumes.iter().any(|new| are_partners(it, new)));
    pairs.extend(gone.map(|before| [Some(before), None]));

    let (mut parts, mut taken) = (Vec::new(), Vec::new());
    for volumes in pairs {
        let Some(volume) = volumes[1].or(volumes[0]) else { continue };
        let (start, span) = (volume.start, volume.location.span);
        let own = spans_without(&[span], &taken);
        taken = Span::merged([&taken[..], &own].concat());
        let windows =
            images.map(|it| Window::onto(&it.image.device, Span::between(start, u64::MAX)));
        let sides = [0, 1].map(|side| Side {
            device: windows[side].as_ref(),
            analysis: images[side].volume_at(start).map(|volume| volume.analysis.as_ref()),
        });
        let within: Vec<Span> = own.iter().map(|it| Span::new(it.start - start, it.len)).collect();
        let mut changes = fields(sides, &within);
        let changed = shift(&mut changes, start);
        // The changes tell which files to read only if they cover both volumes.
        let is_covered = own == [span]
            && volumes.iter().flatten().all(|it| it.start == start && it.base.len() <= span.len);
        let mut part = PartDiff { volumes, changes, ..PartDiff::default() };
        compare_volumes(&mut part, images, is_covered.then_some(&changed[..]));
        parts.push(part);
    }

    let devices = images.map(|it| it.image.device.as_ref());
    let outside = spans_without(&[Span::new(0, u64::MAX)], &taken);
    let mut changes = labelled(devices, images.map(OpenImage::labels), &outside);
    changes.extend(length_change("image", devices.map(|device| device.len())));
    let table_findings =
        images.map(|it| (it.layout.as_ref().map_or(&[][..], |layout| &layout.findings), None));
    let findings = findings_not_shared(table_findings);
    match &mut parts[..] {
        [only] if only.partition().is_none() && findings.iter().all(Vec::is_empty) => {
            only.changes.extend(changes);
        }
        _ => parts.push(PartDiff { changes, findings, ..PartDiff::default() }),
    }
    parts
}

/// Adds the files and the findings. Those of an unreadable volume are unknown, not gone.
fn compare_volumes<'a>(part: &mut PartDiff<'a>, images: [&OpenImage; 2], changed: Option<&[Span]>) {
    let analyses = part.volumes.map(|volume| volume.map(|it| it.analysis.as_ref()));
    if (0..2).any(|side| analyses[side].is_none() && !images[side].lacks(part.partition())) {
        return;
    }
    part.files =
        FileChanges::between(analyses.map(|it| it.map_or(Tree::Host(&[]), Tree::Volume)), changed);
    part.findings = findings_not_shared(analyses.map(|it| {
        (it.map_or(&[][..], |analysis| &analysis.findings), it.map(|analysis| &analysis.volume))
    }));
}

/// The bytes that only one side has.
fn length_change(structure: &str, [old, new]: [u64; 2]) -> Option<FieldChange> {
    let span = Span::between(old.min(new), old.max(new));
    (old != new).then(|| FieldChange {
        span,
        structure: structure.into(),
        field: Some("length"),
        path: None,
        old: Some(old.to_string()),
        new: Some(new.to_string()),
        wording: Wording::Field { title: structure.into(), start: span.start },
    })
}
