//! Sectors that one copy of the table has lost, and another still has.
//!
//! Given where the copies differ, this decides from the sectors alone which copy to believe. It reads
//! no directory, so its cost follows the damage. For example, 4 MiB of the first FAT are all FF and
//! the second has links there: the first is erased, and the second is copied over it.

use foldhash::HashMap;

use super::patches::TableEdits;
use super::read::read;
use super::rules::FatChains;
use crate::device::{Device, Span, all_zero};
use crate::model::Extent;
use crate::recover::chains::{Links, destroyed};
use crate::recover::destroyed::{Fill, SECTOR};
use crate::text;

/// Copies that differ in no more bytes than this have a few wrong entries, or were cut off between
/// two writes. That is eight entries of FAT32.
const MAX_WEIGHED: usize = 32;

/// How much a sector of one copy is worth, least first. Zeros come before ones because they claim
/// nothing, which is right for free space.
fn worth(state: Option<Fill>) -> u8 {
    match state {
        Some(Fill::Noise) => 0,
        Some(Fill::Erased) => 1,
        Some(Fill::Zeros) => 2,
        None => 3,
    }
}

/// Neighbouring sectors in which each copy is in the same state.
struct DifferingSectors {
    /// Counted from the start of a table.
    span: Span,
    /// For each copy that is compared, what it holds if it may be lost.
    states: Vec<Option<Fill>>,
    differing_bytes: usize,
}

/// `first` is the first of the `compared` copies, and `differing` are the entries to look at.
pub fn take_from_other_copies(
    rules: &FatChains,
    compared: &[u32],
    first: Links,
    differing: &[Extent],
    patches: &mut TableEdits,
) {
    let table = |copy: u32| rules.geometry.fat(copy).start;
    let mut lost = vec![0; compared.len()];
    let mut fills = vec![Vec::new(); compared.len()];
    for DifferingSectors { span, states, differing_bytes } in
        differing_sectors(&patches.image, rules, compared, first, differing)
    {
        let best = states.iter().copied().max_by_key(|&state| worth(state)).flatten();
        let source = states.iter().position(|&state| state == best).unwrap_or(0);
        let from = span.shifted(table(compared[source]));
        for (index, &state) in states.iter().enumerate() {
            let Some(fill) = state else { continue };
            let to = span.shifted(table(compared[index]));
            if best == Some(Fill::Noise) && index != source {
                // No copy has it. The solver reports that, and its fix clears them all.
                patches.image.copy(from, to.start);
            } else if state != best && differing_bytes > MAX_WEIGHED {
                patches.copy(from, to.start);
                patches.first_wrong.get_or_insert(to);
                lost[index] += span.len;
                if !fills[index].contains(&fill) {
                    fills[index].push(fill);
                }
            }
        }
    }
    for ((copy, bytes), fills) in
        compared.iter().zip(lost).zip(fills).filter(|(_, fills)| !fills.is_empty())
    {
        let (bytes, name) = (text::count(bytes, "byte"), format!("FAT {}", copy + 1));
        let holds: Vec<&str> = fills.into_iter().map(Fill::description).collect();
        patches.faults.push(format!("{bytes} of {name} {}", holds.join(" or ")));
        patches.remedies.push(format!("restore them in {name} from the other FAT"));
    }
}

fn differing_sectors(
    device: &dyn Device,
    rules: &FatChains,
    compared: &[u32],
    first: Links,
    differing: &[Extent],
) -> Vec<DifferingSectors> {
    let geometry = &rules.geometry;
    let mut first = Some(first);
    // For each copy, its erased and noisy sectors by their offset in the table.
    let mut lost_sectors: Vec<HashMap<u64, Fill>> = Vec::new();
    for &copy in compared {
        let links = first.take().unwrap_or_else(|| read(device, geometry, &[copy]).0);
        let found =
            destroyed::find(device, &links, &FatChains { copies: vec![copy], ..rules.clone() });
        // The entries at either edge may lie partly in another sector, so the middle one is used.
        let middle = |units: Extent| Extent::unit(units.start + units.len / 2);
        let offset = |units| geometry.width().span(middle(units)).start / SECTOR * SECTOR;
        lost_sectors.push(found.into_iter().map(|it| (offset(it.units), it.fill)).collect());
    }
    let whole_sectors = |group: &Extent| geometry.width().span(*group).aligned(SECTOR);
    let spans = Span::merged(differing.iter().map(whole_sectors).collect());
    let mut ranges: Vec<DifferingSectors> = Vec::new();
    for chunk in spans.into_iter().flat_map(|span| span.chunks(128 * SECTOR)) {
        let read_copy = |&copy: &u32| device.bytes(chunk.shifted(geometry.fat(copy).start));
        let versions: Vec<Vec<u8>> = compared.iter().map(read_copy).collect();
        for span in chunk.chunks(SECTOR) {
            let sector = |copy: usize| {
                &versions[copy][(span.start - chunk.start) as usize..][..SECTOR as usize]
            };
            let state = |copy: usize| match lost_sectors[copy].get(&span.start) {
                None if all_zero(sector(copy)) => Some(Fill::Zeros),
                fill => fill.copied(),
            };
            let states: Vec<Option<Fill>> = (0..compared.len()).map(state).collect();
            let unlike_first =
                |copy| sector(0).iter().zip(sector(copy)).filter(|(a, b)| a != b).count();
            let differing_bytes = (1..compared.len()).map(unlike_first).max().unwrap_or(0);
            match ranges.last_mut() {
                _ if differing_bytes == 0 => {}
                Some(last) if last.span.end() == span.start && last.states == states => {
                    last.span.len += SECTOR;
                    last.differing_bytes += differing_bytes;
                }
                _ => ranges.push(DifferingSectors { span, states, differing_bytes }),
            }
        }
    }
    ranges
}
