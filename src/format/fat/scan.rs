//! Decoding and checking a FAT volume, from the boot sector to the free space.

use foldhash::HashSet;

use super::boot::check::Boot;
use super::describe::Fat;
use super::directory::codepage::Codepage;
use super::directory::deleted;
use super::directory::names::without_padding;
use super::directory::slot::SlotClassifier;
use super::directory::tree::Tree;
use super::geometry::{FatChains, Geometry};
use super::layout::identity;
use super::table::merge::{Table, Trial};
use crate::check::chains::{Chains, Links, Next};
use crate::check::{Scan, UnitSet};
use crate::device::{Device, Shared, Span};
use crate::error::Result;
use crate::format::{Analysis, Options};
use crate::model::{Code, Finding, Flags, Runs, Volume};
use crate::text;

pub fn open(device: &Shared, options: &Options) -> Result<Analysis> {
    let boot = Boot::read(device.as_ref(), options.format.is_some())?;
    let geometry = boot.geometry;
    let analysis = analyse(device, &boot, options);
    // A sector count that is too low looks sound, until chains lead past the last cluster.
    let whole = geometry.filling(device.len(), geometry.width());
    let strays = |analysis: &Analysis| -> u64 {
        let codes = [Code::ChainLinkInvalid, Code::EntryDangling];
        analysis.errors().filter(|finding| codes.contains(&finding.code)).map(|f| f.count).sum()
    };
    if whole.count() > geometry.count() && strays(&analysis) > 0 {
        let other = analyse(device, &boot.resized(device.as_ref(), whole), options);
        let reaches_on = other.volume.owners().last().is_some_and(|(run, id)| {
            run.end() > geometry.clusters().end() && !other.volume[*id].flags.has(Flags::DAMAGED)
        });
        if reaches_on && strays(&other) < strays(&analysis) {
            return Ok(other);
        }
    }
    Ok(analysis)
}

struct Reader<'a> {
    device: &'a dyn Device,
    boot: &'a Boot,
    classifier: SlotClassifier,
    dffs: bool,
}

impl<'a> Reader<'a> {
    /// Also returns whether there are signs of damage.
    fn read<'b>(
        &self,
        links: &'b Links,
        witnesses: &[Links],
        revived: Option<HashSet<u64>>,
    ) -> (Scan<'a>, Tree<'b>, bool) {
        let geometry = self.boot.geometry;
        let mut scan = Scan::new(self.device, empty_volume(self.boot));
        scan.volume.reserve(
            links.runs.iter().filter(|run| run.next() == Next::End).count(),
            links.runs.len(),
        );
        let mut tree = Tree::new(geometry, self.classifier, links, revived);
        let rules = FatChains { geometry, copy: self.boot.copies()[0], dffs: self.dffs };
        let mut chains = Chains::new(links, &rules);
        let is_sound =
            chains.read_tree(&mut scan, &mut tree, geometry.root.map_or(Next::End, Next::Unit));
        witnesses.iter().for_each(|copy| chains.consult(&mut scan.volume, copy));
        chains.finish(&mut scan);
        let needs_care = !is_sound || scan.findings.has_errors();
        (scan, tree, needs_care)
    }

    fn try_out(&self, copy: &Links) -> Trial {
        let (Scan { volume, findings, .. }, ..) = self.read(copy, &[], None);
        let (faulty, mut sound) = (findings.nodes(), UnitSet::new(copy.range.end()));
        let unharmed = volume.ids().filter(|id| !faulty.contains(id));
        unharmed.flat_map(|id| volume.extents(id)).for_each(|&run| sound.insert(run));
        Trial { sound, faults: faulty.len() }
    }
}

fn analyse(device: &Shared, boot: &Boot, options: &Options) -> Analysis {
    let geometry = boot.geometry;
    let classifier = SlotClassifier::new(&geometry, Codepage(options.codepage));
    let reader = Reader { device: device.as_ref(), boot, classifier, dffs: options.dffs };
    let table =
        Table::read(device, &geometry, &boot.copies(), boot.media(), |copy| reader.try_out(copy));
    let read_tree = |revived| reader.read(&table.links, &table.witnesses, revived);
    // The first reading takes directories as they come, which is fast. Only damage is worth a
    // second, careful one, and that knows which chains the first found lost.
    let (mut scan, mut tree, needs_care) = read_tree(None);
    if needs_care {
        let revived = tree.worth_reviving(&scan.volume);
        drop(scan);
        (scan, tree, _) = read_tree(Some(revived));
    }
    let below = std::mem::take(&mut scan.findings);
    boot.check(&mut scan);
    let found = geometry.width().name();
    if let Some(named) = options.format.filter(|&named| named != found) {
        let message =
            format!("it was opened as {named}, but its layout and cluster count make it {found}");
        scan.report(Finding::new(Code::VolumeUnusual, message));
    }
    boot.check_length(&mut scan, options.can_grow);
    table.finding.iter().for_each(|finding| scan.report(finding.clone()));
    boot.check_reserved_entries(&mut scan, table.merged.as_ref());
    scan.findings.append(below);
    let range = table.links.range;
    let in_use: u32 = table.links.runs.iter().map(|run| run.extent.len).sum();
    boot.check_summary(&mut scan, range.len - in_use - table.links.bad.total());

    let label = tree.label.as_ref().map(|label| &label[..]).or(boot.label());
    classifier.codepage.decode(without_padding(label.unwrap_or_default()), &mut scan.volume.label);
    if options.deleted {
        deleted::add_all(&mut scan, &geometry, &classifier);
    }
    let mut analysis = Analysis::new(device, scan, Fat { boot: boot.clone(), classifier }, options);
    if boot.has_unknown_version() {
        for finding in &mut analysis.findings {
            finding.fix = None;
        }
    }
    analysis
}

fn empty_volume(boot: &Boot) -> Volume {
    let geometry: &Geometry = &boot.geometry;
    let mut volume = Volume::new(geometry.width().name(), geometry.units());
    volume.ignores_case = true;
    let named = [
        ("boot sector", Some(geometry.sector(0))),
        ("FSInfo", boot.summary()),
        ("backup boot sector", boot.backup()),
    ];
    let named: Vec<_> = named.into_iter().filter_map(|(name, span)| Some((name, span?))).collect();
    let taken = Span::merged(named.iter().map(|(_, span)| *span).collect());
    let rest = Span::new(0, geometry.fat(0).start).split_by(&taken);
    let rest =
        rest.into_iter().filter(|(_, taken)| !taken).map(|(span, _)| ("reserved sectors", span));
    named.iter().copied().chain(rest).for_each(|(name, span)| volume.add_region(name, span));
    volume.regions.sort_by_key(|region| region.span);
    let copies = boot.copies();
    for copy in 0..geometry.fats {
        let state = if copies.contains(&copy) { "" } else { " (not in use)" };
        volume.add_region(format!("FAT {}{state}", copy + 1), geometry.fat(copy));
    }
    volume.add_region("root directory", geometry.fixed_root());

    let size = geometry.bytes(geometry.total);
    let mirroring = match copies[..] {
        [only] if geometry.fats > 1 => format!(", only FAT {} in use", only + 1),
        _ => String::new(),
    };
    volume.facts = vec![
        ("volume size", format!("{} ({size} bytes)", text::size(size))),
        ("sector size", text::size(geometry.sector_size.into())),
        ("FATs", format!("{} of {}{mirroring}", geometry.fats, text::size(geometry.fat(0).len))),
        ("formatted by", text::escape(without_padding(boot.formatter()))),
    ];
    if !geometry.is_fat32() {
        volume.facts.push(("root slots", geometry.root_slots.to_string()));
    }
    if let Some(serial) = boot.identity().map(|fields| identity::SERIAL.get(fields)) {
        volume
            .facts
            .push(("serial number", format!("{:04X}-{:04X}", serial >> 16, serial & 0xFFFF)));
    }
    volume
}
