//! A volume that is longer than its partition, on a disk that still has the rest of it.
//!
//! That is what is left when a partition is made smaller and its volume is not. The table is at
//! fault, so the volume is read to its own end, and nothing is written to it.

use crate::check::Scan;
use crate::device::Span;
use crate::model::{Code, Finding, NodeId, Volume};
use crate::text;

/// Both count in bytes from the volume's start.
#[derive(Debug, Clone, Copy)]
pub struct Overhang {
    pub partition_len: u64,
    /// Where the next partition, or a part of the table, starts.
    pub neighbour: Option<u64>,
}

/// Where the last unit or region of a volume ends.
pub fn volume_end(volume: &Volume) -> u64 {
    let regions = volume.regions.iter().map(|region| region.span.end());
    regions.fold(volume.units.span(volume.units.range).end(), u64::max)
}

/// The nodes with content at or past `limit`, each with how many of its bytes come before that.
pub fn nodes_past(volume: &Volume, limit: u64) -> Vec<(NodeId, u64)> {
    let bytes_before = |id| {
        let mut before = 0;
        for (at, len) in volume.locate(id, Span::new(0, volume.readable_len(id))) {
            match at {
                Some(at) if at + len > limit => return Some(before + limit.saturating_sub(at)),
                _ => before += len,
            }
        }
        None
    };
    volume.owning_ids().filter_map(|id| Some((id, bytes_before(id)?))).collect()
}

impl Overhang {
    pub(super) fn report(self, scan: &mut Scan) {
        let end = volume_end(&scan.volume);
        let mut outside = nodes_past(&scan.volume, self.partition_len);
        outside.retain(|&(id, _)| !scan.volume[id].is_dir());
        let next_step = match self.neighbour.filter(|&start| start < end) {
            Some(start) => {
                for (id, certain) in nodes_past(&scan.volume, start) {
                    let why = "it reaches into the next partition, which may have overwritten it";
                    scan.volume.mark_guessed(id, certain, why);
                }
                "It overlaps the next partition, so copy the files out with `dufs-inspect extract`"
            }
            None => {
                "`dufs-fsck --repair` makes the partition larger again, if the room is free. Or copy the files out with \
                     `dufs-inspect extract`"
            }
        };
        let message = format!(
            "the volume needs {end} bytes, but its partition has only {}. The rest was read from \
             the disk after the partition, and holds data of {}. {next_step}",
            self.partition_len,
            text::count(outside.len(), "file"),
        );
        let last_byte = Span::new(self.partition_len.saturating_sub(1), 1);
        scan.report(Finding::new(Code::ImageTruncated, message).at(last_byte));
    }
}
