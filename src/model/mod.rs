//! What a volume holds and what is wrong with it, in terms that fit every format.

mod case;
mod catalogue;
mod condition;
mod damage;
mod extent;
mod field;
mod finding;
mod ignore;
mod lookup;
mod node;
mod time;
mod usage;
mod value;
mod volume;
mod wildcard;

pub use case::{CaseTable, fold_case};
pub use catalogue::{Code, Explanation, Severity};
pub use condition::Tally;
pub use damage::{Condition, Damage};
pub use extent::{Extent, Runs, Units};
pub(crate) use field::layout;
pub use field::{Field, FieldDef, Layout, Meaning, Structure, TableEntry, Target};
pub use finding::{Action, Finding, Findings, Fix};
pub use ignore::{IgnoreRule, Ignored};
pub use node::{Flags, Kind, Node, NodeId, Recovery};
pub use time::{Time, TimeKind, Times};
pub use usage::{ByteRanges, Usage, UsageIndex, spans_without};
pub use value::{Coding, Storage};
pub use volume::{Region, Stats, Volume};
pub use wildcard::{PathPattern, PathStep, Wildcard};
