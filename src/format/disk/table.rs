//! A partition table of any scheme, as it was read.

use std::sync::Arc;

use super::detected::Detected;
use super::foreign;
use super::gpt::Gpt;
use super::kind::{PartitionType, Promise};
use crate::device::{Device, Overlay, Shared, Span};
use crate::model::{Action, Code, Finding, Fix, Layout};
use crate::text;

/// The sector sizes that disks have. No scheme records which one it counts in.
pub const SECTOR_SIZES: [u64; 3] = [512, 2048, 4096];

/// Where bytes go in the image, and the bytes.
pub type Patch = (u64, Vec<u8>);

pub fn fix(summary: impl Into<String>, patches: Vec<Patch>) -> Fix {
    let actions = patches.into_iter().map(|(at, bytes)| Action::Write { at, bytes });
    Fix::new(summary, actions.collect::<Vec<_>>())
}

pub fn patched(image: &Shared, patches: &[Patch]) -> Shared {
    let mut overlay = Overlay::new(image.clone());
    for (at, bytes) in patches {
        overlay.write(*at, bytes);
    }
    Arc::new(overlay)
}

/// The length of the disk that an image holds. A fixed VHD is a raw disk with a footer.
pub fn disk_len(image: &dyn Device) -> u64 {
    let footer = image.len().saturating_sub(512);
    if image.bytes(Span::new(footer, 8)) == b"conectix" { footer } else { image.len() }
}

pub struct Partition {
    /// As sfdisk numbers them.
    pub number: u32,
    pub span: Span,
    pub kind: String,
    /// `None` where no MBR or GPT lists it.
    pub code: Option<PartitionType>,
    /// Where the table describes it.
    pub entry: Span,
    /// The extended partition that it lies in.
    pub within: Option<u32>,
}

impl Partition {
    pub fn is_extended(&self) -> bool {
        self.code.is_some_and(PartitionType::is_extended)
    }

    pub fn promise(&self) -> Promise {
        self.code.map_or(Promise::Anything, PartitionType::promise)
    }
}

pub struct PartitionTable {
    pub scheme: &'static str,
    pub sector_size: u64,
    pub partitions: Vec<Partition>,
    pub findings: Vec<Finding>,
    /// Its marks and flags are right, so it counts even if no partition can be recognised.
    pub is_well_formed: bool,
    /// What its volumes are, if that keeps them from being written.
    pub read_only: Option<&'static str>,
    /// The table's own structures: name, layout and offset.
    pub structures: Vec<(String, &'static Layout, u64)>,
    /// The links between extended boot records: where each entry is, and where it leads.
    pub links: Vec<(u64, u64)>,
    /// Where a destroyed extended boot record lies, after the index of its finding.
    pub broken_chain: Option<(usize, u64)>,
    pub gpt: Option<Gpt>,
}

impl PartitionTable {
    pub fn new(scheme: &'static str, sector_size: u64) -> Self {
        let (partitions, findings, structures, links, read_only, gpt) = Default::default();
        Self {
            scheme,
            sector_size,
            partitions,
            findings,
            is_well_formed: true,
            read_only,
            structures,
            links,
            broken_chain: None,
            gpt,
        }
    }

    /// The table of a hybrid ISO breaks the rules on purpose, and lists parts of the ISO itself.
    pub fn may_change(&self, image: &Shared) -> bool {
        let is_iso = matches!(Detected::of(image.as_ref()), Detected::Foreign(foreign::ISO_9660));
        let first = self.partitions.iter().map(|partition| partition.span.start).min();
        let lists_itself = first == Some(0) || is_iso && first.is_some_and(|at| at < 1 << 20);
        self.read_only.is_none() && !lists_itself
    }

    pub fn report_damage(&mut self, message: impl Into<String>, span: Span) {
        self.findings.push(Finding::new(Code::PartitionTableDamaged, message).at(span));
    }

    /// Gives the finding that was last reported a fix.
    pub fn offer(&mut self, summary: &str, patch: Patch) {
        if let Some(finding) = self.findings.last_mut() {
            finding.fix = Some(fix(summary, vec![patch]));
        }
    }

    /// The partitions that may hold a volume.
    pub fn leaves(&self) -> impl Iterator<Item = &Partition> {
        self.partitions.iter().filter(|partition| !partition.is_extended())
    }

    /// The first byte behind `partition` that another partition or the table itself has.
    pub fn next_after(&self, partition: &Partition) -> Option<u64> {
        let others = self.partitions.iter().filter(|other| Some(other.number) != partition.within);
        let own = self.structures.iter().map(|(_, layout, at)| Span::new(*at, layout.size as u64));
        let own = own.chain(self.links.iter().map(|&(_, record)| Span::new(record, 512)));
        let end = partition.span.end();
        let later = others.map(|other| other.span).chain(own).filter(|span| span.end() > end);
        later.map(|span| span.start.max(end)).min()
    }

    /// Reports each partition that passes the image's end or starts inside another.
    pub fn check_placement(&mut self, image_len: u64) {
        let mut ordered: Vec<&Partition> = self.partitions.iter().collect();
        ordered.sort_by_key(|partition| (partition.span.start, partition.number));
        for (index, partition) in ordered.iter().enumerate() {
            let mut report = |what: String| {
                let message = format!("partition {} {what}", partition.number);
                self.findings
                    .push(Finding::new(Code::PartitionMisplaced, message).at(partition.entry));
            };
            if partition.span.end() > image_len && !partition.is_extended() {
                let excess = text::size(partition.span.end() - image_len);
                report(format!("ends {excess} past the end of the image"));
            }
            let overlap = ordered[..index].iter().find_map(|earlier| {
                let shared = earlier.span.intersection(partition.span)?;
                (partition.within != Some(earlier.number)).then_some((earlier.number, shared.len))
            });
            if let Some((other, len)) = overlap {
                report(format!("shares {} with partition {other}", text::size(len)));
            }
        }
    }
}
