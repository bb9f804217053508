//! Decoding and checking a blockfat volume.

use super::corrections::{self, Corrections};
use super::describe::Blockfat;
use super::directories::BlockfatDirectories;
use super::first_pass::FirstPass;
use super::geometry::{Geometry, entry_offset};
use super::layout::{DIRECTORY, Entry, MAGIC, SLOT, entry, superblock};
use super::{locate, table};
use crate::check::Scan;
use crate::device::{Shared, Span};
use crate::error::{Error, Result};
use crate::format::shared_findings::Superblock;
use crate::format::{Analysis, Options};
use crate::model::{Action, Code, Extent, Finding, Fix, NodeId, Runs, Volume};
use crate::recover::chains::{ChainRules, Chains, Links, Next, destroyed};
use crate::recover::content::text_before_padding;
use crate::recover::destroyed::DestroyedUnits;

pub fn open(device: &Shared, options: &Options) -> Result<Analysis> {
    let (geometry, likelihood) = locate::infer(device.as_ref()).ok_or_else(|| {
        Error::unrecognised(
            "cannot find the layout of this blockfat volume: the superblock and the start of the FAT are both damaged, \
             or the image ends inside the FAT. Check that the copy is complete",
        )
    })?;
    let (root_block, units) = (geometry.root_block(), geometry.units());
    let mut volume = Volume::new("blockfat", units);
    volume.add_region("superblock", geometry.blocks(0, 1));
    volume.add_region("FAT", geometry.blocks(1, root_block));
    volume.add_region("root entry", geometry.blocks(root_block, units.range.start));
    volume.facts = vec![("dialect", if geometry.is_counted { "counted" } else { "plain" }.into())];
    volume.geometry_guess = locate::why_guessed(device.as_ref(), &geometry, likelihood);
    let mut scan = Scan::new(device.as_ref(), volume);
    let (magic, words) = (Some((superblock::SIGNATURE, 0, MAGIC)), &geometry.words());
    Superblock { base: 0, magic, words, owns_sector: true }.check(&mut scan);

    let destroyed = read_tree(&mut scan, &geometry);
    table::check_fixed_entries(&mut scan, &geometry, &destroyed);

    let needed = needed_length(&scan.volume, &geometry);
    if device.len() < needed {
        scan.report_truncation(needed, options.can_grow);
    }
    Ok(Analysis::new(device, scan, Blockfat { geometry }, options))
}

/// Returns the blocks whose table entries are destroyed.
fn read_tree(scan: &mut Scan, geometry: &Geometry) -> Vec<Extent> {
    let mut links = table::read(scan.device, geometry);
    // FF is no link here, so erased sectors show in the table alone.
    let ranges = destroyed::find(scan.device, &links, geometry);
    if !ranges.is_empty() {
        links = links.without(&DestroyedUnits::units_of(&ranges));
    }
    let root = if geometry.is_counted {
        check_root_entry(scan, geometry, &links)
    } else {
        geometry.root_block()
    };
    let length = scan.volume[NodeId::ROOT].size;
    let mut first_pass = FirstPass::run(scan.device, geometry, &links, (root, length));
    // With part of the table gone, a lost chain says nothing against any entry.
    let corrections = if ranges.is_empty() {
        corrections::find(scan, &mut first_pass)
    } else {
        Corrections::default()
    };
    let mut reader = BlockfatDirectories::new(first_pass, corrections);
    reader.expect(Next::Unit(root), length);
    let mut chains = Chains::new(&links, geometry);
    chains.set_destroyed(ranges);
    chains.read_tree(scan, &mut reader, Next::Unit(root));
    chains.cut_directories.extend(reader.cut_directories);
    chains.finish(scan)
}

/// Returns the block that the root directory of a counted volume starts at.
fn check_root_entry(scan: &mut Scan, geometry: &Geometry, links: &Links) -> u32 {
    let record = Entry::read(scan.device, geometry.offset(geometry.root_block()));
    let (stated, usual) = (record.start(), links.range.start);
    scan.volume[NodeId::ROOT].size = record.length();
    // Every writer puts it in the first data block, so another start needs that block to have another use.
    let is_used_otherwise = || {
        let lists_it = |block| {
            Entry::read_all(scan.device, geometry.blocks(block, block + 1))
                .iter()
                .any(|slot| slot.start() == usual && !slot.is_dot())
        };
        links.run_at(usual).is_none()
            || links.runs.iter().any(|run| run.next() == Next::Unit(usual))
            || lists_it(stated)
    };
    let start = if stated == usual || links.run_at(stated).is_some() && is_used_otherwise() {
        stated
    } else {
        usual
    };
    if start != stated || !record.name().is_empty() || !record.is_dir() {
        let actions = [
            Action::Zero(entry::NAME.span(record.at)),
            Action::set(&entry::START, record.at, start),
            Action::set(&entry::FLAGS, record.at, DIRECTORY),
        ];
        let message = format!("its entry should be a directory with no name at block {start}");
        let finding = Finding::new(Code::RootWrong, message).on(NodeId::ROOT).at(record.span());
        scan.report(finding.fix(Fix::new("rewrite the entry", actions)));
    }
    start
}

/// A counted volume ends with the last byte that some length reaches.
fn needed_length(volume: &Volume, geometry: &Geometry) -> u64 {
    if !geometry.is_counted {
        return geometry.offset(geometry.count);
    }
    let places = volume.ids().flat_map(|id| volume.locate(id, Span::new(0, volume[id].size)));
    let ends = places.filter_map(|(at, len)| Some(at? + len));
    ends.fold(geometry.offset(geometry.root_block()) + SLOT, u64::max)
}

impl ChainRules for Geometry {
    fn link_span(&self, unit: u32) -> Span {
        self.links(Extent::unit(unit))
    }

    fn first_span(&self, volume: &Volume, node: NodeId) -> Option<Span> {
        entry_offset(self, volume, node).map(|at| entry::START.span(at))
    }

    fn size_span(&self, volume: &Volume, node: NodeId) -> Option<Span> {
        entry_offset(self, volume, node).map(|at| entry::LENGTH.span(at))
    }

    fn max_units(&self) -> u32 {
        u32::MAX / self.block_size
    }

    fn written(&self, scan: &Scan, node: NodeId) -> Option<u64> {
        let slot = Entry::read(scan.device, entry_offset(self, &scan.volume, node)?);
        slot.has_times().then(|| entry::MODIFIED.get(&slot.bytes))
    }

    fn zeros_read_as_free(&self) -> bool {
        true
    }

    fn clear_entries(&self, units: Extent, span: Span) -> Vec<Action> {
        [vec![Action::Zero(span)], table::restore_fixed_entries(self, units)].concat()
    }

    fn writers_overrun(&self) -> bool {
        !self.is_counted
    }

    /// Whole blocks, but text ends where the zeros start, and nothing goes past the image.
    fn size_of(&self, scan: &Scan, chain: &[Extent], stated: Option<u64>) -> u64 {
        let is_empty = stated.is_some() && chain.total() == 1 && scan.is_blank(chain);
        let (Some(last), false) = (chain.last(), is_empty) else { return 0 };
        let content = scan.unit_content(last.last());
        let text = text_before_padding(&content).filter(|_| stated.is_some());
        self.offset(chain.total() - 1) + text.unwrap_or(content.len().max(1)) as u64
    }
}
