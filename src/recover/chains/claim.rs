//! What a format tells the solver, and what the solver decides for each entry.

use super::links::Next;
use crate::check::Scan;
use crate::device::Span;
use crate::model::{Action, Extent, NodeId, Runs, Volume};
use crate::recover::placement::PlacingRule;

/// What the solver needs to know of a format.
pub trait ChainRules: Sync {
    /// The table entry of `unit`.
    fn link_span(&self, unit: u32) -> Span;
    fn first_span(&self, volume: &Volume, node: NodeId) -> Option<Span>;
    fn size_span(&self, volume: &Volume, node: NodeId) -> Option<Span>;

    /// The most units that a file can have.
    fn max_units(&self) -> u32;

    /// The size of a file known only by its chain. `stated` is a size that does not fit it.
    fn size_of(&self, scan: &Scan, chain: &[Extent], _stated: Option<u64>) -> u64 {
        scan.volume.units.bytes(chain.total())
    }

    /// When a file was last written, as a number that grows with time.
    fn written(&self, _scan: &Scan, _node: NodeId) -> Option<u64> {
        None
    }

    /// Whether a zeroed sector of the table reads as free entries. The solver then tells such a
    /// sector from free space, by the chains that lead into it.
    fn zeros_read_as_free(&self) -> bool {
        false
    }

    /// Whether the fixed values before the table's first unit are zeros, which no writer leaves.
    fn has_zeroed_head(&self) -> bool {
        false
    }

    /// Whether a bitmap beside the table marks `unit` as used, whatever its entry says.
    fn is_used_by_bitmap(&self, _unit: u32) -> bool {
        false
    }

    /// What makes destroyed entries free, before the chains are written over them. `span` has the
    /// bytes of those that are not free already.
    fn clear_entries(&self, _units: Extent, span: Span) -> Vec<Action> {
        vec![Action::Zero(span)]
    }

    /// Whether some writer goes on into the following units without extending the chain.
    fn writers_overrun(&self) -> bool {
        false
    }

    /// Whether every chain should be one run, which may then be longer than its file needs.
    fn is_contiguous(&self) -> bool {
        false
    }
}

/// What an entry says about its chain.
#[derive(Debug, Clone, Copy)]
pub struct Claim {
    pub node: NodeId,
    /// [`Next::End`] if it says that it has none.
    pub first: Next,
    /// How many units the size needs; `None` where only the chain says so.
    pub wanted: Option<u32>,
}

/// The chain that a node should have. It is certain unless [`Self::guessed`] says otherwise.
pub struct Resolution {
    pub claim: Claim,
    pub(super) chain: Vec<Extent>,
    /// How it was found, as the start of the fix's summary; `None` if it was only cut.
    pub(super) how: Option<String>,
    /// How many units are certain, and why the rest is not.
    pub(super) guess: Option<(u32, &'static str)>,
    /// Positions in the chain that another node owns.
    pub(super) borrowed: Vec<Extent>,
    /// Other fields confirm the whole chain, so a size that differs is the fault.
    pub attested: bool,
    /// Where the links go on after the chain's last unit.
    pub(super) surplus: Next,
}

impl Resolution {
    pub fn new(claim: Claim, chain: Vec<Extent>, how: impl Into<String>) -> Self {
        Self {
            claim,
            chain,
            how: Some(how.into()).filter(|how: &String| !how.is_empty()),
            guess: None,
            borrowed: Vec::new(),
            attested: false,
            surplus: Next::End,
        }
    }

    /// `rule` placed all but the first `certain` units.
    pub(super) fn placed_by(self, rule: PlacingRule, certain: u32) -> Self {
        Self { guess: rule.doubt().map(|why| (certain, why)), ..self }
    }

    /// Only the first `certain` units are certain. `why` follows the file's path.
    pub fn guessed(self, certain: u32, why: &'static str) -> Self {
        Self { guess: Some((certain, why)), ..self }
    }
}
