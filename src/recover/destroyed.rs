//! Sectors of metadata that are destroyed. Their bytes are no witness to anything.
//!
//! Each format recognises them in its own structures, before it follows a single link, and
//! reports each stretch here as one finding.

use crate::check::Scan;
use crate::device::{Span, all_zero};
use crate::model::{Code, Finding, Fix, NodeId};
use crate::text;

/// Media fail in multiples of this many bytes.
pub const SECTOR: u64 = 512;

/// What a destroyed stretch now holds.
#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub enum Fill {
    Zeros,
    /// All ones, as flash reads after an erase.
    Erased,
    /// Bytes that are no structure of this kind.
    Noise,
}

impl Fill {
    pub fn of(bytes: &[u8]) -> Self {
        if all_zero(bytes) {
            Self::Zeros
        } else if is_erased(bytes) {
            Self::Erased
        } else {
            Self::Noise
        }
    }

    pub fn description(self) -> &'static str {
        match self {
            Self::Zeros => "are zeros",
            Self::Erased => "are erased (all FF)",
            Self::Noise => "hold other data",
        }
    }
}

pub fn is_erased(bytes: &[u8]) -> bool {
    // No early exit inside a block, so that the compiler can use wide words.
    bytes.chunks(256).all(|block| block.iter().fold(0xFF, |all, byte| all & byte) == 0xFF)
}

impl Scan<'_> {
    /// Reports that `span` of a `structure` ("the cluster table") is destroyed. `fix` has the
    /// actions for all that the stretch described, and `nodes` are the files and directories that
    /// it touches. Mark the doubtful ones first.
    pub fn report_destroyed(
        &mut self,
        structure: &str,
        (span, fill): (Span, Fill),
        nodes: &[NodeId],
        fix: Fix,
    ) {
        let bytes = text::count(span.len, "byte");
        let message = format!("{bytes} of {structure} {}", fill.description());
        let mut finding = Finding::new(Code::SectorsDestroyed, message).at(span).fix(fix);
        finding.others = nodes.iter().map(|&node| (Some(node), None)).collect();
        self.report(finding);
    }
}
