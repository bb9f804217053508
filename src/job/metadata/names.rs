//! Scrambling every name in a copy.

use std::sync::Arc;

use foldhash::HashSet;

use super::verdict::Checked;
use crate::device::{CHUNK, Clip, Device, Overlay, Shared, Span, Window};
use crate::format::{Scrambler, disk};
use crate::model::{Flags, Volume};

/// So many letters of a name are taken for that name, wherever they are found.
const TELLING: usize = 4;

/// `copy` with the names of the volumes that were `checked` scrambled. `data` is what it has of
/// the original beside the metadata.
pub fn scrambled(copy: &Shared, checked: &Checked, data: &[Span], scrambler: Scrambler) -> Shared {
    let mut image = Overlay::new(copy.clone());
    disk::scramble_names(&mut image, &checked.disk, &scrambler);
    let mut known = HashSet::default();
    for (location, analysis) in &checked.volumes {
        let place = Span::new(location.span.start, analysis.device.len());
        let inside = data.iter().filter_map(|span| span.intersection(place));
        let inside: Vec<Span> =
            inside.map(|span| Span::new(span.start - place.start, span.len)).collect();
        let mut volume = Overlay::new(Window::onto(copy, place));
        let scrambler = Scrambler { ignores_case: analysis.volume.ignores_case, ..scrambler };
        analysis.driver.scramble_names(analysis, &mut volume, &inside, &scrambler);
        let changes = volume.changes();
        let volume: Shared = Arc::new(volume);
        for (span, _) in changes {
            image.paste(place.start + span.start, Clip::of(&volume, span));
        }
        if !data.is_empty() {
            add_words(&analysis.volume, &mut known);
        }
    }
    for span in data.iter().flat_map(|span| span.chunks(CHUNK)) {
        let (old, mut new) = (copy.bytes(span), image.bytes(span));
        scramble_known_words(&old, &mut new, &known, &scrambler);
        image.write(span.start, &new);
    }
    Arc::new(image)
}

/// Adds the start of each word in the volume's names, in upper case.
fn add_words(volume: &Volume, known: &mut HashSet<[u8; TELLING]>) {
    // The other nodes have names that we made up.
    let named = volume
        .ids()
        .filter(|&id| !volume[id].flags.has(Flags::UNRECORDED) && !volume.is_system(id));
    for name in named.map(|id| volume.name(id)).chain([&volume.label[..]]) {
        let stem = name
            .iter()
            .rposition(|&byte| byte == b'.')
            .filter(|&dot| dot > 0)
            .map_or(name, |dot| &name[..dot]);
        let words = stem.split(|byte| !byte.is_ascii_alphanumeric()).chain([stem]);
        known.extend(
            words
                .filter_map(<[u8]>::first_chunk)
                .map(|start| start.map(|it| it.to_ascii_uppercase())),
        );
    }
}

/// Catches names in data that no format could read as entries, such as half of a record: as bytes,
/// and as UTF-16. Text that `new` has scrambled already stays.
fn scramble_known_words(
    old: &[u8],
    new: &mut [u8],
    known: &HashSet<[u8; TELLING]>,
    scrambler: &Scrambler,
) {
    for step in [1, 2] {
        for at in 0..old.len().saturating_sub((TELLING - 1) * step) {
            let places = (at..old.len()).step_by(step);
            let start = std::array::from_fn(|index| old[at + index * step].to_ascii_uppercase());
            if !known.contains(&start) || places.clone().take(TELLING).any(|at| old[at] != new[at])
            {
                continue;
            }
            let places: Vec<usize> =
                places.take_while(|&at| (b' '..=b'~').contains(&old[at])).collect();
            let mut word: Vec<u8> = places.iter().map(|&at| old[at]).collect();
            scrambler.eight_bit(&mut word);
            for (at, byte) in places.into_iter().zip(word) {
                new[at] = byte;
            }
        }
    }
}
