//! The part of a report that `--log` adds: each state, and the windows in which they are damaged.

mod plain;
mod window;
mod write;

use std::collections::BTreeSet;
use std::sync::Arc;

use serde::ser::SerializeMap;
use serde::{Serialize, Serializer};
pub use window::Window;
pub use write::WriteReport;

use super::Status;
use super::verdict::Verdict;
use crate::device::write_log::CrashPoint;

/// To name a write's fields takes two more checks, and a long log has thousands of windows, most of
/// them alike. With more than this many, only the first of each kind is shown in full.
const FEW_WINDOWS: usize = 30;

#[derive(Serialize)]
pub struct Crashes {
    pub log: LogFacts,
    pub windows: Vec<Window>,
    /// The writes that the windows in full name, by number.
    pub writes: Vec<WriteReport>,
    pub states: Vec<State>,
}

#[derive(Serialize)]
pub struct LogFacts {
    pub path: String,
    pub writes: usize,
    pub flushes: u64,
    pub sector_size: u64,
    /// Of the image before the first write.
    pub before: Status,
    /// How many states had to be checked; the others took the verdict of one like them.
    pub checks: u64,
    pub warnings: Vec<String>,
    #[serde(skip_serializing_if = "Option::is_none")]
    pub reorder: Option<ReorderFacts>,
}

#[derive(Serialize)]
pub struct ReorderFacts {
    pub states: u64,
    pub possible: u64,
    pub bound: u64,
    pub bound_reached: bool,
    /// At the bound: how many missing writes, and how many tears, were tried for each write.
    #[serde(skip_serializing_if = "Option::is_none")]
    pub per_write: Option<u64>,
}

pub struct State {
    pub point: CrashPoint,
    pub verdict: Arc<Verdict>,
}

impl State {
    fn is_damaged(&self) -> bool {
        self.verdict.status != Status::Clean
    }
}

impl Serialize for State {
    fn serialize<S: Serializer>(&self, serializer: S) -> Result<S::Ok, S::Error> {
        let (mut map, verdict) = (serializer.serialize_map(None)?, &self.verdict);
        map.serialize_entry("write", &self.point.write)?;
        if let Some(missing) = &self.point.missing {
            map.serialize_entry("missing", missing)?;
        }
        if let Some(sectors) = &self.point.sectors {
            map.serialize_entry("sectors", sectors)?;
        }
        map.serialize_entry("status", &verdict.status)?;
        if let Some(error) = &verdict.error {
            map.serialize_entry("error", error)?;
        }
        map.serialize_entry("codes", &verdict.codes)?;
        let doubtful = verdict.harmed.iter().filter(|(condition, _)| condition.is_doubtful());
        let paths: Vec<&String> = doubtful.map(|(_, path)| path).collect();
        map.serialize_entry("doubtful", &paths)?;
        if verdict.doubtful > paths.len() as u64 {
            map.serialize_entry("more_doubtful", &(verdict.doubtful - paths.len() as u64))?;
        }
        map.end()
    }
}

impl Crashes {
    /// `states` are in the order of their writes, each reordered one after the one in order.
    pub fn new(log: LogFacts, before: State, states: Vec<State>) -> Self {
        Self { log, windows: window::find(&before, &states), writes: Vec::new(), states }
    }

    /// A state that cannot even be read was damaged by the writes before it.
    pub fn status(&self) -> Status {
        if self.states.iter().any(State::is_damaged) { Status::Damaged } else { Status::Clean }
    }

    /// Chooses the windows to show in full, and returns the writes that they name.
    pub fn choose_writes(&mut self, shows_all: bool) -> Vec<usize> {
        let (mut numbers, mut kinds) = (BTreeSet::new(), BTreeSet::new());
        let shows_all = shows_all || self.windows.len() <= FEW_WINDOWS;
        for window in &mut self.windows {
            let cause = (window.missing.is_some(), window.torn.is_some(), window.never_closes());
            window.is_in_full =
                kinds.insert((cause, window.codes(), window.has_cost())) || shows_all;
            if window.is_in_full {
                numbers.extend(window.named_writes());
            }
        }
        numbers.into_iter().collect()
    }
}
