//! The table that is read in parts, and chains that are counted instead of claimed.

use fastrand::Rng;

use super::{Disk, RANGE};
use crate::model::{Extent, Kind, NodeId, Units, Volume};
use crate::recover::chains::{Chains, Claim, Links, LinksBuilder, Measured, Next};

/// An entry for each unit up to the end of the range, and each file's first unit and length.
fn healthy(random: &mut Rng) -> (Vec<Next>, Vec<(Next, u32)>) {
    let mut pieces: Vec<Extent> = RANGE.chunks(random.u32(1..90)).collect();
    random.shuffle(&mut pieces);
    let (mut table, mut files) = (vec![Next::Free; RANGE.end() as usize], vec![(Next::End, 0)]);
    for file in pieces.chunks(random.usize(1..5)).skip(1) {
        let units: Vec<u32> = file.iter().flat_map(|piece| piece.units()).collect();
        for (at, &unit) in units.iter().enumerate() {
            table[unit as usize] = units.get(at + 1).map_or(Next::End, |&next| Next::Unit(next));
        }
        files.push((Next::Unit(units[0]), units.len() as u32));
    }
    (table, files)
}

fn any_entry(random: &mut Rng) -> Next {
    let unit = Next::Unit(random.u32(RANGE.units()));
    random.choice([Next::Free, Next::End, Next::Bad, Next::Invalid, unit, unit]).unwrap()
}

fn read_in_parts(table: &[Next], len: u32) -> Links {
    let mut builder = LinksBuilder::new(RANGE);
    for units in RANGE.chunks(len) {
        let mut part = LinksBuilder::part(RANGE, units.start);
        for unit in units.units().filter(|&unit| table[unit as usize] != Next::Unit(unit + 1)) {
            part.entry(unit, table[unit as usize]);
        }
        builder.append(part);
    }
    builder.finish()
}

#[test]
fn the_borders_of_parts_leave_no_trace() {
    for seed in 0..300 {
        let mut random = Rng::with_seed(seed);
        let (mut table, _) = healthy(&mut random);
        for _ in 0..seed % 30 {
            table[random.u32(RANGE.units()) as usize] = any_entry(&mut random);
        }
        let whole = read_in_parts(&table, RANGE.len);
        let parts = read_in_parts(&table, random.u32(1..100));
        let runs = |links: &Links| links.runs.iter().map(|run| run.extent).collect::<Vec<_>>();
        assert_eq!(runs(&parts), runs(&whole), "seed {seed}");
        assert!(RANGE.units().all(|unit| parts.next(unit) == table[unit as usize]), "seed {seed}");
        let with = |next| RANGE.units().filter(|&unit| table[unit as usize] == next).collect();
        let [free, bad, ends]: [Vec<u32>; 3] = [Next::Free, Next::Bad, Next::End].map(with);
        assert_eq!(parts.free(), Extent::merged(free.iter().copied().map(Extent::unit)));
        assert_eq!(parts.allocated, RANGE.len - (free.len() + bad.len()) as u32);
        assert_eq!(parts.chain_count, ends.len());
    }
}

/// How many files are fragmented, if the volume is healthy.
fn verdict(links: &Links, files: &[(Next, u32)], counts: impl Fn(usize) -> bool) -> Option<u64> {
    let rules = Disk::padded();
    let mut chains = Chains::new(links, &rules);
    let mut volume = Volume::new("test", Units { noun: "unit", size: 1, range: RANGE, origin: 0 });
    for (number, share) in files.chunks(7).enumerate() {
        if counts(number) {
            chains.count(&mut volume, &Measured::new(links, share.iter().copied())?);
            continue;
        }
        for &(first, wanted) in share {
            let node = volume.add(NodeId::ROOT, b"", Kind::File);
            chains.claim_all(&mut volume, &[Claim { node, first, wanted: Some(wanted) }]);
        }
    }
    chains.is_healthy().then(|| volume.stats().fragmented)
}

#[test]
fn counting_and_claiming_agree_on_what_is_healthy() {
    let mut healthy_ones = 0;
    for seed in 0..2000 {
        let mut random = Rng::with_seed(seed);
        let (mut table, mut files) = healthy(&mut random);
        let (a, b) = (random.usize(..files.len()), random.usize(..files.len()));
        match (seed % 6, files[a].0, files[b].0) {
            (0, ..) => table[random.u32(RANGE.units()) as usize] = any_entry(&mut random),
            (1, ..) => files[a].0 = any_entry(&mut random),
            (2, ..) => files[a].1 += 1,
            // Most files have one length, so here the lost units make up for the shared ones.
            (3, ..) => files[a] = files[b],
            (4, Next::Unit(a), Next::Unit(b)) => table[a as usize] = table[b as usize],
            _ => {}
        }
        let links = read_in_parts(&table, RANGE.len);
        let claimed = verdict(&links, &files, |_| false);
        assert_eq!(verdict(&links, &files, |_| true), claimed, "seed {seed}");
        assert_eq!(verdict(&links, &files, |share| share % 2 == 0), claimed, "seed {seed}");
        healthy_ones += u32::from(claimed.is_some());
    }
    assert!((333..700).contains(&healthy_ones), "{healthy_ones}");
}

#[test]
fn a_ring_is_given_up_however_long_its_file_is() {
    let mut table = vec![Next::Free; RANGE.end() as usize];
    (table[5], table[9]) = (Next::Unit(9), Next::Unit(5));
    let files = std::iter::once((Next::Unit(5), u32::MAX));
    assert!(Measured::new(&read_in_parts(&table, RANGE.len), files).is_none());
}
