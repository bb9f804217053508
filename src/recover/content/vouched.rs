//! Which clusters of a file its validator has really checked.
//!
//! Files are overwritten a cluster at a time. So one frame header in its right place vouches for
//! its whole cluster, but says nothing about the next one. Say frames start at 0, 50 and 100 KiB of
//! a file of 120 KiB. With clusters of 64 KiB, each has a header. With clusters of 32 KiB, the third
//! has none, and could hold anything.

use super::verdict::Coverage;
use crate::device::Span;
use crate::recover::destroyed::SECTOR;

/// The map takes 1 MiB at most. A file of 4 GiB is then followed in blocks of 4 KiB.
const MOST_BLOCKS: u64 = 1 << 20;

/// What the content of a complete file says about its clusters.
#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub enum Vouched {
    /// Every cluster was checked.
    All(Coverage),
    /// A JPEG picture decodes, but some cluster has only metadata or a trailer.
    Picture,
    /// The same for a motion photo, some cluster of which lies inside one frame of its video.
    MotionPhoto,
    /// The frames of a video are in their places, but some cluster has no start of one.
    Frames,
    /// The same for the parts of any other file.
    Structure,
    /// The headers give the length, and that is all.
    Length,
    /// Some part looks wrong, though the file may have been written like that.
    Suspect,
    /// A picture or a frame within it is wrong, and no program writes one like that.
    BrokenPicture,
}

impl Vouched {
    pub fn is_all(self) -> bool {
        matches!(self, Self::All(_))
    }

    /// Whether nothing but a JPEG's metadata and trailer could be wrong.
    pub fn is_all_or_picture(self) -> bool {
        self.is_all() || self == Self::Picture
    }

    pub fn looks_damaged(self) -> bool {
        matches!(self, Self::Suspect | Self::BrokenPicture)
    }

    /// What was checked, to follow the file's path.
    pub fn describe(self) -> &'static str {
        match self {
            Self::All(Coverage::Checksums) => "its data matches its checksums",
            Self::All(Coverage::Decoding) => "its picture decodes from start to end",
            Self::All(_) => "each of its clusters has a header or data that was checked",
            Self::Picture => {
                "its picture decodes from start to end; the camera's extra data could not be checked"
            }
            Self::MotionPhoto => {
                "its picture decodes, and every frame of its video starts where the index says; \
                 the data inside the frames could not be checked"
            }
            Self::Frames => {
                "every frame starts where the index says, but the data inside the frames could \
                 not be checked"
            }
            Self::Structure => "its structure is valid, but some of its data could not be checked",
            Self::Length => "its headers give its length, but its data could not be checked",
            Self::Suspect => "its structure is valid, but some of its data looks damaged",
            Self::BrokenPicture => "its structure is valid, but a picture in it is damaged",
        }
    }
}

/// The blocks of a file that have a checked byte. They start as sectors, and double in size when
/// there are too many.
#[derive(Default)]
pub struct VouchedBlocks {
    doublings: u32,
    blocks: Vec<bool>,
}

impl VouchedBlocks {
    fn block_size(&self) -> u64 {
        SECTOR << self.doublings
    }

    pub fn add(&mut self, span: Span) {
        if span.len == 0 {
            return;
        }
        while span.end().div_ceil(self.block_size()) > MOST_BLOCKS {
            self.double();
        }
        let end = span.end().div_ceil(self.block_size()) as usize;
        let start = (span.start / self.block_size()) as usize;
        self.blocks.resize(self.blocks.len().max(end), false);
        self.blocks[start.min(end)..end].fill(true);
    }

    fn double(&mut self) {
        self.blocks = self.blocks.chunks(2).map(|pair| pair.contains(&true)).collect();
        self.doublings += 1;
    }

    /// The smallest cluster size at which each cluster of the first `len` bytes has a checked byte.
    pub fn smallest_cluster(mut self, len: u64) -> u64 {
        loop {
            let count = len.div_ceil(self.block_size());
            let is_full =
                self.blocks.get(..count as usize).is_some_and(|all| !all.contains(&false));
            // The first cluster has the signature.
            if is_full || count <= 1 {
                return self.block_size();
            }
            self.double();
        }
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    fn smallest(marks: impl Iterator<Item = u64>, len: u64) -> u64 {
        let mut blocks = VouchedBlocks::default();
        marks.for_each(|at| blocks.add(Span::new(at, 1)));
        assert!(blocks.blocks.len() as u64 <= MOST_BLOCKS);
        blocks.smallest_cluster(len)
    }

    #[test]
    fn a_cluster_counts_only_if_it_has_a_mark() {
        assert_eq!(smallest([0, 50 << 10, 100 << 10].into_iter(), 120 << 10), 64 << 10);
        assert_eq!(smallest((0..4096).step_by(512), 4096), 512);
        assert_eq!(smallest((0..4096).step_by(512), 4097), 8192);
        assert_eq!(smallest((0..4 << 30).step_by(30_000), 4 << 30), 32 << 10);
    }
}
