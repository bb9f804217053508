//! A search that stopped at its limit, so that the medium may hold more than was found.

use crate::recover::budget::Budget;

#[derive(Debug, Clone, Copy, serde::Serialize)]
pub struct ReachedLimit {
    /// What the search did, to follow "while".
    pub search: &'static str,
    /// How many files, volumes or other traces it gave up on.
    pub skipped: u64,
    /// The offset from which a second rescue would see what this one left out.
    #[serde(skip_serializing_if = "Option::is_none")]
    pub resume_at: Option<u64>,
}

impl ReachedLimit {
    pub(super) fn of(budget: &Budget) -> Option<Self> {
        budget.shortfall().map(|(search, skipped)| Self { search, skipped, resume_at: None })
    }

    pub(super) fn note(&self) -> String {
        let times = crate::text::count(self.skipped, "time");
        let next_step = match self.resume_at {
            Some(offset) => format!("rescue it again from offset {offset}"),
            None => "keep it until you have all the files that you need".into(),
        };
        let what = format!("the search reached its limit {times} while {}", self.search);
        format!("{what}. The medium may hold more files, so {next_step}")
    }
}
