//! Streaming the copies of the table into runs, and noticing where they differ.

use crate::device::{Device, all_zero};
use crate::format::fat::geometry::{FIRST_CLUSTER, Geometry, Width, read_spans};
use crate::model::{Extent, Runs};
use crate::recover::chains::{Links, LinksBuilder};
use crate::sys::parallel;

/// Copies are compared in groups of this many entries: a sector of FAT32.
pub const GROUP: u32 = 128;
/// Small enough for two copies to stay in the processor's cache between the read and the scan.
const STEP: u32 = 128 * GROUP;
/// A thread takes this many entries at a time.
const SHARE: u32 = 8 * STEP;
/// So many shares are under way at once, which bounds the memory.
const MAX_PENDING: usize = 8;

/// A step of the first copy, and the same of another.
#[derive(Default)]
struct Buffers {
    own: Vec<u8>,
    other: Vec<u8>,
}

/// Reads the first of `copies`, and returns it with the groups in which another differs from it.
pub fn read(device: &dyn Device, geometry: &Geometry, copies: &[u32]) -> (Links, Vec<Extent>) {
    let written = written_entries(device, geometry, copies);
    let mut shares = written.iter().flat_map(|run| run.chunks(SHARE));
    let (mut builder, mut differing) = (LinksBuilder::new(geometry.clusters()), Vec::new());
    let mut done = FIRST_CLUSTER;
    let work = |share, buffers: &mut Buffers| {
        (share, read_share(device, geometry, copies, share, buffers))
    };
    parallel::with_queue(written.total() > 2 * SHARE, work, |queue| {
        loop {
            for share in shares.by_ref().take(MAX_PENDING - queue.pending()) {
                queue.push(share);
            }
            let Some((share, (part, more))) = queue.pop() else { break };
            if done < share.start {
                builder.free(Extent::between(done, share.start));
            }
            builder.append(part);
            differing.extend(more);
            done = share.end();
        }
    });
    builder.free(Extent::between(done, geometry.clusters().end()));
    (builder.finish(), differing)
}

/// The entries that are not in a hole of the image in every copy, as whole groups.
fn written_entries(device: &dyn Device, geometry: &Geometry, copies: &[u32]) -> Vec<Extent> {
    let (all, bits) = (Extent::new(0, geometry.clusters().end()), geometry.width() as u64);
    let written = copies.iter().flat_map(|&copy| {
        let table = geometry.entries(copy, all);
        device.data_in(table).into_iter().map(move |data| {
            let first = ((data.start - table.start) * 8 / bits) as u32;
            let end = ((data.end() - table.start) * 8).div_ceil(bits) as u32;
            Extent::between(first / GROUP * GROUP, end.next_multiple_of(GROUP).min(all.end()))
        })
    });
    Extent::merged(written)
}

fn read_share(
    device: &dyn Device,
    geometry: &Geometry,
    copies: &[u32],
    share: Extent,
    Buffers { own, other }: &mut Buffers,
) -> (LinksBuilder, Vec<Extent>) {
    let width = geometry.width();
    let mut builder = LinksBuilder::part(geometry.clusters(), share.start.max(FIRST_CLUSTER));
    let mut differing = Vec::new();
    for step in share.chunks(STEP) {
        read_spans(device, &[geometry.entries(copies[0], step)], own);
        match width {
            Width::Fat32 => add_words(&mut builder, Width::Fat32, step, own, u32::from_le_bytes),
            Width::Fat16 => {
                add_words(&mut builder, Width::Fat16, step, own, |w| u16::from_le_bytes(w).into())
            }
            Width::Fat12 => add_each(&mut builder, width, step, |index| width.get(own, index)),
        }
        for &copy in &copies[1..] {
            read_spans(device, &[geometry.entries(copy, step)], other);
            if own != other {
                let len = width.span(Extent::new(0, GROUP)).len as usize;
                let groups = step.chunks(GROUP).zip(own.chunks(len).zip(other.chunks(len)));
                let unequal = groups.filter(|(_, (ours, theirs))| ours != theirs);
                differing.extend(unequal.map(|(group, _)| group));
            }
        }
    }
    differing.sort_unstable();
    differing.dedup();
    (builder, differing)
}

fn add_each(
    builder: &mut LinksBuilder,
    width: Width,
    clusters: Extent,
    value: impl Fn(u32) -> u32,
) {
    for cluster in clusters.start.max(FIRST_CLUSTER)..clusters.end() {
        let value = value(cluster - clusters.start);
        if value != cluster + 1 {
            builder.entry(cluster, width.meaning(value));
        }
    }
}

/// Most entries are free or link to the next cluster, so whole blocks are tested for that at once.
#[inline(always)]
fn add_words<const N: usize>(
    builder: &mut LinksBuilder,
    width: Width,
    step: Extent,
    bytes: &[u8],
    decode: impl Fn([u8; N]) -> u32,
) {
    const BLOCK: usize = u64::BITS as usize;
    let value_of = |word| decode(word) & width.mask();
    for (start, block) in step.units().step_by(BLOCK).zip(bytes.as_chunks::<N>().0.chunks(BLOCK)) {
        let clusters = Extent::new(start, block.len() as u32);
        let block = match <&[[u8; N]; BLOCK]>::try_from(block) {
            Ok(whole) if start >= FIRST_CLUSTER => whole,
            _ => {
                add_each(builder, width, clusters, |index| value_of(block[index as usize]));
                continue;
            }
        };
        if block[0] == [0; N] && all_zero(block.as_flattened()) {
            builder.free(clusters);
            continue;
        }
        // The sum cannot overflow, and a check for that would keep the loop from being vectorised.
        let (mut is_break, mut next) = ([0; BLOCK], start);
        for (flag, &word) in is_break.iter_mut().zip(block) {
            next = next.wrapping_add(1);
            *flag = u8::from(value_of(word) != next);
        }
        let mut breaks = 0;
        for (byte, &eight) in is_break.as_chunks().0.iter().enumerate() {
            // The product gathers the lowest bit of each byte in its top byte.
            let bits = u64::from_le_bytes(eight).wrapping_mul(0x0102_0408_1020_4080) >> 56;
            breaks |= bits << (8 * byte);
        }
        while breaks != 0 {
            let index = breaks.trailing_zeros();
            let value = value_of(block[index as usize]);
            if value == 0 || width.is_bad_mark(value) {
                builder.entry(start + index, width.meaning(value));
            } else {
                builder.link(start + index, value, width.is_end_mark(value));
            }
            breaks &= breaks - 1;
        }
    }
}
