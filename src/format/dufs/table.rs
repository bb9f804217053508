//! The cluster table, streamed into runs whose three fields agree with each other.

use super::geometry::Geometry;
use super::layout::{NONE, link};
use crate::check::chains::{Links, LinksBuilder, Next};
use crate::device::{Device, stream_table};
use crate::model::Extent;

/// What the first entry of a run says besides its next cluster.
#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub struct Back {
    pub previous: u32,
    pub owner: u32,
}

pub struct Table {
    pub links: Links,
    /// One for each run of `links`.
    pub backs: Vec<Back>,
    /// Free entries with a previous cluster or an owner.
    pub malformed: Vec<Extent>,
}

impl Table {
    pub fn read(device: &dyn Device, geometry: Geometry) -> Self {
        let mut builder = LinksBuilder::new(geometry.units().range);
        let (mut backs, mut malformed) = (Vec::new(), Vec::new());
        // The last entry, while its run is open: its next cluster and its owner.
        let mut open: Option<(u32, u32)> = None;
        let close = |builder: &mut LinksBuilder, open: &mut Option<(u32, u32)>, before: u32| {
            if let Some((next, _)) = open.take() {
                builder.entry(before - 1, if next == NONE { Next::End } else { Next::Unit(next) });
            }
        };
        let mut cluster = 0;
        let mut visit = |first: u64, bytes: &[u8]| {
            if let hole @ Extent { len: 1.., .. } = Extent::between(cluster, first as u32) {
                close(&mut builder, &mut open, cluster);
                builder.free(hole);
                hole.push_onto(&mut malformed);
                cluster = hole.end();
            }
            for entry in bytes.as_chunks::<{ link::SIZE }>().0 {
                let next = link::NEXT.get32(entry);
                let back =
                    Back { previous: link::PREVIOUS.get32(entry), owner: link::OWNER.get32(entry) };
                if next == 0 || open != Some((cluster, back.owner)) || back.previous != cluster - 1
                {
                    close(&mut builder, &mut open, cluster);
                    if next != 0 {
                        backs.push(back);
                    } else {
                        builder.free(Extent::unit(cluster));
                        if back != (Back { previous: 0, owner: NONE }) {
                            Extent::unit(cluster).push_onto(&mut malformed);
                        }
                    }
                }
                open = (next != 0).then_some((next, back.owner));
                cluster += 1;
            }
        };
        stream_table(device, geometry.links(), link::SIZE as u64, &mut visit);
        visit(geometry.count.into(), &[]);
        close(&mut builder, &mut open, geometry.count);
        Self { links: builder.finish(), backs, malformed }
    }

    pub fn back(&self, cluster: u32) -> Option<Back> {
        let index = self.links.run_at(cluster)?;
        let inside = cluster > self.links.runs[index].extent.start;
        Some(Back {
            previous: if inside { cluster - 1 } else { self.backs[index].previous },
            ..self.backs[index]
        })
    }

    /// Whether every entry of `chain` names the cluster before it, and `owner`.
    pub fn confirms(&self, chain: &[Extent], owner: u32) -> bool {
        let mut previous = NONE;
        chain.iter().all(|extent| {
            let back = Back { previous: std::mem::replace(&mut previous, extent.last()), owner };
            let run = self
                .links
                .run_at(extent.start)
                .map(|index| (self.links.runs[index].extent, self.backs[index]));
            run == Some((*extent, back))
        })
    }
}
