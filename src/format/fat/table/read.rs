//! Streaming the copies of the table into runs, and noticing where they differ.

use crate::check::chains::{Links, LinksBuilder};
use crate::device::{Device, Span, all_zero};
use crate::format::fat::geometry::{FIRST_CLUSTER, Geometry, Width};
use crate::model::Extent;

/// Copies are compared in groups of this many entries: a sector of FAT32.
pub const GROUP: u32 = 128;
/// Small enough for two copies to stay in the processor's cache between the read and the scan.
const STEP: u32 = 128 * GROUP;
/// A second thread pays from about this many entries in use.
const WORTH_SPLITTING: u32 = 16 * STEP;

/// Reads the first of `copies`, and returns it with the groups in which another differs from it.
pub fn read(device: &dyn Device, geometry: &Geometry, copies: &[u32]) -> (Links, Vec<Extent>) {
    let stretches = written_stretches(device, geometry, copies);
    let steps: Vec<Extent> = (stretches.iter())
        .flat_map(|stretch| {
            let starts = stretch.units().step_by(STEP as usize);
            starts.map(|start| Extent::between(start, stretch.end().min(start + STEP)))
        })
        .collect();
    let scan = |start: u32, steps: &[Extent]| read_steps(device, geometry, copies, start, steps);
    let is_large = steps.iter().map(|step| step.len).sum::<u32>() >= WORTH_SPLITTING;
    let (front, back) = steps.split_at(if is_large { steps.len() / 2 } else { steps.len() });
    let (mut builder, mut differing) = match back.first() {
        None => scan(FIRST_CLUSTER, front),
        Some(middle) => std::thread::scope(|scope| {
            let later = scope.spawn(|| scan(middle.start, back));
            let (mut builder, mut differing) = scan(FIRST_CLUSTER, front);
            let (rest, more) =
                later.join().unwrap_or_else(|panic| std::panic::resume_unwind(panic));
            builder.free(Extent::between(front.last().map_or(0, |last| last.end()), middle.start));
            builder.append(middle.start, rest);
            differing.extend(more);
            (builder, differing)
        }),
    };
    let done = steps.last().map_or(0, |last| last.end()).max(FIRST_CLUSTER);
    builder.free(Extent::between(done, geometry.clusters().end()));
    differing.dedup();
    (builder.finish(), differing)
}

/// The entries that are not in a hole of the image in every copy, as whole groups.
fn written_stretches(device: &dyn Device, geometry: &Geometry, copies: &[u32]) -> Vec<Extent> {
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

fn read_steps(
    device: &dyn Device,
    geometry: &Geometry,
    copies: &[u32],
    start: u32,
    steps: &[Extent],
) -> (LinksBuilder, Vec<Extent>) {
    let width = geometry.width();
    let mut builder = LinksBuilder::part(geometry.clusters(), start);
    let (mut own, mut other, mut differing) = (Vec::new(), Vec::new(), Vec::new());
    let fill = |buffer: &mut Vec<u8>, span: Span| {
        buffer.resize(span.len as usize, 0);
        device.read(span.start, buffer);
    };
    let mut done = start;
    for &step in steps {
        if step.start > done {
            builder.free(Extent::between(done, step.start));
        }
        done = step.end();
        fill(&mut own, geometry.entries(copies[0], step));
        match width {
            Width::Fat32 => add_words(&mut builder, width, step, &own, u32::from_le_bytes),
            Width::Fat16 => {
                add_words(&mut builder, width, step, &own, |w| u16::from_le_bytes(w).into())
            }
            Width::Fat12 => add_each(&mut builder, width, step, |index| width.get(&own, index)),
        }
        let first_new = differing.len();
        for &copy in &copies[1..] {
            fill(&mut other, geometry.entries(copy, step));
            if own != other {
                let group = width.span(Extent::new(0, GROUP)).len as usize;
                let pairs = own.chunks(group).zip(other.chunks(group));
                let starts = step.units().step_by(GROUP as usize).zip(pairs);
                let unequal = starts.filter(|(_, (ours, theirs))| ours != theirs);
                differing.extend(unequal.map(|(at, _)| Extent::between(at, done.min(at + GROUP))));
            }
        }
        differing[first_new..].sort_unstable();
    }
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

/// Most entries are free or link to the next cluster, so blocks are first tested for that in a form
/// that the compiler turns into wide comparisons.
fn add_words<const N: usize>(
    builder: &mut LinksBuilder,
    width: Width,
    step: Extent,
    bytes: &[u8],
    decode: impl Fn([u8; N]) -> u32,
) {
    const BLOCK: usize = 64;
    let mask = width.mask();
    for (start, block) in step.units().step_by(BLOCK).zip(bytes.as_chunks::<N>().0.chunks(BLOCK)) {
        let clusters = Extent::new(start, block.len() as u32);
        let block = match <&[[u8; N]; BLOCK]>::try_from(block) {
            Ok(whole) if start >= FIRST_CLUSTER => whole,
            _ => {
                add_each(builder, width, clusters, |index| decode(block[index as usize]) & mask);
                continue;
            }
        };
        if block[0] == [0; N] && all_zero(block.as_flattened()) {
            builder.free(clusters);
            continue;
        }
        let mut breaks = [0u8; BLOCK];
        for (index, (flag, &word)) in breaks.iter_mut().zip(block).enumerate() {
            *flag = u8::from(decode(word) & mask != start + 1 + index as u32);
        }
        // Multiplying gathers the low bits of eight bytes in the top one.
        let gather =
            |flags: &[u8; 8]| u64::from_le_bytes(*flags).wrapping_mul(0x0102_0408_1020_4080) >> 56;
        let mut bits =
            breaks.as_chunks().0.iter().rev().fold(0, |bits, flags| bits << 8 | gather(flags));
        while bits != 0 {
            let index = bits.trailing_zeros();
            builder.entry(start + index, width.meaning(decode(block[index as usize]) & mask));
            bits &= bits - 1;
        }
    }
}
