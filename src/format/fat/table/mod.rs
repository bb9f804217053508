//! The file allocation table: one set of links out of copies that may differ.
//!
//! Sectors that one copy has lost are taken from another ([`lost`]). Only entries that still differ
//! after that are compared with the directories ([`weigh`]).

mod lost;
mod patches;
mod read;
pub mod rules;
mod weigh;

use std::sync::Arc;

pub use weigh::CopyScore;

use crate::check::Scan;
use crate::device::Shared;
use crate::model::{Code, Finding, Fix};
use crate::recover::chains::{Links, doubt_disputed};
use patches::TableEdits;
use rules::FatChains;

/// mkfs.fat makes at most four copies. Any later ones are only overwritten.
const MAX_COMPARED: usize = 4;

pub struct Table {
    pub links: Links,
    /// The copies, where single entries of them differ.
    pub tables: Vec<Links>,
    /// The volume with the merged table in every copy.
    pub merged: Shared,
    pub finding: Option<Finding>,
}

impl Table {
    /// `try_out` reads the tree with one copy.
    pub fn read(device: &Shared, rules: &FatChains, try_out: impl Fn(&Links) -> CopyScore) -> Self {
        let (geometry, copies) = (&rules.geometry, &rules.copies[..]);
        let (links, differing) = read::read(device.as_ref(), geometry, copies);
        if differing.is_empty() {
            return Self { links, tables: Vec::new(), merged: device.clone(), finding: None };
        }
        let compared = &copies[..copies.len().min(MAX_COMPARED)];
        let mut patches = TableEdits::new(device);
        lost::take_from_other_copies(rules, compared, links, &differing, &mut patches);
        let (mut links, differing) = read::read(&patches.image, geometry, copies);
        let mut tables = Vec::new();
        if !differing.is_empty() {
            tables.push(links);
            for &copy in &compared[1..] {
                tables.push(read::read(&patches.image, geometry, &[copy]).0);
            }
            let scores: Vec<CopyScore> = tables.iter().map(try_out).collect();
            weigh::merge(rules, &tables, &scores, &differing, &mut patches);
            links = read::read(&patches.image, geometry, &copies[..1]).0;
        }
        let TableEdits { image, actions, faults, remedies, first_wrong } = patches;
        let finding = first_wrong.map(|span| {
            let fix = Fix::new(remedies.join("; "), actions);
            Finding::new(Code::TableCopiesDiffer, faults.join("; ")).at(span).fix(fix)
        });
        Self { links, tables, merged: Arc::new(image), finding }
    }

    /// Reports that the copies differ, if they do. Call it once the files have their chains.
    pub fn report(&self, scan: &mut Scan, rules: &FatChains) {
        let Some(mut finding) = self.finding.clone() else { return };
        let disputed = doubt_disputed(scan, &self.tables, rules);
        finding.others = disputed.into_iter().map(|node| (Some(node), None)).collect();
        scan.report(finding);
    }
}
