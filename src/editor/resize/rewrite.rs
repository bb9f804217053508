//! The bytes of a resized volume, as an overlay on the old one.

use std::sync::Arc;

use super::{NewGeometry, Renumbering};
use crate::device::{Clip, Device, Overlay, Shared, Span};
use crate::model::{Extent, NodeId, Volume};

/// Directories are compared, and their changes kept, in words of this many bytes.
const WORD: usize = 8;

/// `volume` is the model of `base`. The result has `len` bytes.
pub fn rewrite(
    (volume, base): (&Volume, &Shared),
    geometry: &mut dyn NewGeometry,
    numbers: &Renumbering,
    len: u64,
    free_is_zero: bool,
) -> Overlay {
    let mut image = Overlay::new(base.clone());
    image.set_len(len);
    if free_is_zero {
        let were_free: Vec<Span> = volume.free.iter().map(|&run| numbers.old.span(run)).collect();
        for &run in &numbers.free {
            for (part, was_free) in numbers.new.span(run).split_by(&were_free) {
                if !was_free {
                    image.zero(part);
                }
            }
        }
    }
    for &(from, to) in &numbers.moves {
        image.paste(numbers.new.offset(to), Clip::of(base, numbers.old.span(from)));
    }
    renumber_directories(&mut image, volume, geometry, numbers);
    geometry.write_tables(&mut image, numbers);
    image
}

fn renumber_directories(
    image: &mut Overlay,
    volume: &Volume,
    geometry: &mut dyn NewGeometry,
    numbers: &Renumbering,
) {
    let base = image.base().clone();
    let mut words = Vec::new();
    // The changed part of each piece of a directory: where it was, and where it goes.
    let mut changed: Vec<(Span, u64)> = Vec::new();
    for dir in volume.owning_ids().filter(|&id| volume[id].is_dir()) {
        let old = read_directory(base.as_ref(), volume, dir);
        let mut new = old.clone();
        geometry.renumber(&mut new, numbers);
        let mut position = 0;
        for (from, to) in volume.extents(dir).iter().flat_map(|&run| numbers.pieces(run)) {
            let (span, known) = (numbers.old.span(from), words.len());
            let [old, new] = [&old, &new].map(|bytes| &bytes[position..][..span.len as usize]);
            position += span.len as usize;
            let pairs = old.chunks(WORD).zip(new.chunks(WORD));
            for (at, (old, new)) in (span.start..).step_by(WORD).zip(pairs) {
                if old != new {
                    words.push(Word::new(at, new, base.as_ref()));
                }
            }
            if let (Some(first), Some(last)) = (words.get(known), words.last()) {
                let part = Span::between(first.at, last.span().end().min(span.end()));
                let place = numbers.new.span(Extent::new(to, from.len));
                changed.push((part, place.start + (part.start - span.start)));
            }
        }
    }
    words.sort_unstable_by_key(|word| word.at);
    words.shrink_to_fit();
    let renumbered: Shared = Arc::new(Patched { base, words });
    for (from, to) in changed {
        image.paste(to, Clip::of(&renumbered, from));
    }
}

fn read_directory(device: &dyn Device, volume: &Volume, dir: NodeId) -> Vec<u8> {
    volume.extents(dir).iter().fold(Vec::new(), |mut bytes, &run| {
        bytes.extend(device.bytes(volume.units.span(run)));
        bytes
    })
}

struct Word {
    at: u64,
    bytes: [u8; WORD],
}

impl Word {
    /// `new` is short where a unit ends in half a word. The rest is then as `base` has it.
    fn new(at: u64, new: &[u8], base: &dyn Device) -> Self {
        let mut bytes = [0; WORD];
        if new.len() < WORD {
            base.read(at, &mut bytes);
        }
        bytes[..new.len()].copy_from_slice(new);
        Self { at, bytes }
    }

    fn span(&self) -> Span {
        Span::new(self.at, WORD as u64)
    }
}

/// A device with some words replaced. Every entry of every directory may change, and an overlay
/// would take several times the memory for that.
struct Patched {
    base: Shared,
    /// Sorted. Where two overlap, the later counts.
    words: Vec<Word>,
}

impl Device for Patched {
    fn len(&self) -> u64 {
        self.base.len()
    }

    fn read(&self, at: u64, buffer: &mut [u8]) {
        self.base.read(at, buffer);
        let wanted = Span::new(at, buffer.len() as u64);
        let first = self.words.partition_point(|word| word.span().end() <= at);
        for word in &self.words[first..] {
            let Some(part) = word.span().intersection(wanted) else { break };
            let bytes = &word.bytes[(part.start - word.at) as usize..][..part.len as usize];
            buffer[(part.start - at) as usize..][..bytes.len()].copy_from_slice(bytes);
        }
    }

    fn unreadable(&self) -> Vec<Span> {
        self.base.unreadable()
    }
}
