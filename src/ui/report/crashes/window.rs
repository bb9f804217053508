//! Windows of damage: the runs of writes after which a crash leaves the volume damaged.

use std::collections::{BTreeMap, BTreeSet};
use std::sync::Arc;

use serde::Serialize;

use super::State;
use crate::model::Condition;
use crate::ui::report::verdict::{Fault, Verdict};

/// How many findings, and how many files, a window lists.
const MAX_LISTED: usize = 100;
/// How many of the findings that stay to the end are traced to their write.
const MAX_TRACED: usize = 10;

/// Consecutive damaged states in the order of the log. Or, with `missing` or `torn`, the states
/// that the loss of one write makes worse than they are in order.
#[derive(Default, Serialize)]
pub struct Window {
    /// The writes after which it is first and last damaged. 0 is before the log.
    pub first: usize,
    pub last: usize,
    pub closed_by: Option<usize>,
    #[serde(skip_serializing_if = "Option::is_none")]
    pub missing: Option<usize>,
    /// How many sectors of write `first` were stored, in the first torn state that is damaged.
    #[serde(rename = "sectors", skip_serializing_if = "Option::is_none")]
    pub torn: Option<u64>,
    pub findings: Vec<SeenFault>,
    /// The files that a repair would not bring back whole, each at its worst.
    pub harmed: Vec<HarmedFile>,
    /// The first write after which a fix gives up data.
    pub lossy_after: Option<usize>,
    /// The first write after which the volume cannot be read, or a finding has no fix.
    pub unfixable_after: Option<usize>,
    /// Why the first state that cannot be read cannot.
    #[serde(skip_serializing_if = "Option::is_none")]
    pub error: Option<String>,
    #[serde(skip)]
    pub is_in_full: bool,
}

#[derive(Serialize)]
pub struct SeenFault {
    #[serde(flatten)]
    pub fault: Fault,
    pub first: usize,
    pub last: usize,
    /// For one that the last state has: the write from which on every state has it.
    #[serde(skip_serializing_if = "Option::is_none")]
    pub stays_since: Option<usize>,
}

#[derive(Serialize)]
pub struct HarmedFile {
    pub path: String,
    pub condition: Condition,
    pub write: usize,
}

/// The windows in order come first.
pub fn find(before: &State, states: &[State]) -> Vec<Window> {
    let in_order = states.iter().filter(|state| state.point.is_in_order());
    let in_order: Vec<&State> = std::iter::once(before).chain(in_order).collect();
    let mut windows = Vec::new();
    for run in in_order.split(|state| !state.is_damaged()).filter(|run| !run.is_empty()) {
        let mut window = Window { first: run[0].point.write, ..Window::default() };
        run.iter().for_each(|state| window.add(state, &[]));
        window.closed_by = in_order.get(window.last + 1).map(|state| state.point.write);
        if window.never_closes() {
            window.trace(run);
        }
        windows.push(window);
    }
    // By the write that is lost, in whole or in part.
    let mut reordered: BTreeMap<(usize, bool), Window> = BTreeMap::new();
    for state in states.iter().filter(|state| !state.point.is_in_order() && state.is_damaged()) {
        let (write, missing, torn) = (state.point.write, state.point.missing, state.point.sectors);
        // A torn write lies between two states in order.
        let usual = &in_order[write - usize::from(torn.is_some())..=write];
        if is_worse(&state.verdict, usual) {
            let new = || Window { first: write, missing, torn, ..Window::default() };
            let key = (missing.unwrap_or(write), torn.is_some());
            reordered.entry(key).or_insert_with(new).add(state, usual);
        }
    }
    windows.extend(reordered.into_values());
    windows
}

fn has_fault(states: &[&State], fault: &Fault) -> bool {
    states.iter().flat_map(|state| &state.verdict.faults).any(|other| other.is_like(fault))
}

fn is_worse(verdict: &Arc<Verdict>, usual: &[&State]) -> bool {
    let any = |test: &dyn Fn(&Arc<Verdict>) -> bool| usual.iter().any(|it| test(&it.verdict));
    if any(&|other| Arc::ptr_eq(other, verdict)) {
        return false;
    }
    let is_unreadable_anyway = any(&|other| other.error.is_some());
    // No finding is worse than a volume that cannot be read at all.
    if is_unreadable_anyway && verdict.error.is_none() {
        return false;
    }
    verdict.error.is_some() && !is_unreadable_anyway
        || verdict.faults.iter().any(|fault| !has_fault(usual, fault))
        || verdict.harmed.iter().any(|file| !any(&|other| other.harmed.contains(file)))
}

impl Window {
    pub fn is_in_order(&self) -> bool {
        self.missing.is_none() && self.torn.is_none()
    }

    pub fn never_closes(&self) -> bool {
        self.is_in_order() && self.closed_by.is_none()
    }

    /// Whether a repair in some state of it would not bring every file back.
    pub fn has_cost(&self) -> bool {
        !self.harmed.is_empty() || self.lossy_after.is_some() || self.unfixable_after.is_some()
    }

    /// Sorted, and each once.
    pub fn codes(&self) -> Vec<&'static str> {
        let codes: BTreeSet<_> = self.findings.iter().map(|seen| seen.fault.code).collect();
        codes.into_iter().collect()
    }

    /// The writes that its report describes.
    pub fn named_writes(&self) -> impl Iterator<Item = usize> {
        let at_fault = self.findings.iter().filter_map(|seen| seen.stays_since);
        let edges = [Some(self.first), self.closed_by, self.missing].into_iter().flatten();
        edges.chain(at_fault).filter(|&number| number > 0)
    }

    /// Leaves out the findings that the `usual` states have too.
    fn add(&mut self, state: &State, usual: &[&State]) {
        let (write, verdict) = (state.point.write, &state.verdict);
        self.last = write;
        for fault in verdict.faults.iter().filter(|fault| !has_fault(usual, fault)) {
            let has_room = self.findings.len() < MAX_LISTED;
            match self.findings.iter_mut().find(|seen| seen.fault.is_like(fault)) {
                Some(seen) => seen.last = write,
                None if has_room => self.findings.push(SeenFault {
                    fault: fault.clone(),
                    first: write,
                    last: write,
                    stays_since: None,
                }),
                None => {}
            }
        }
        for (condition, path) in &verdict.harmed {
            let (condition, has_room) = (*condition, self.harmed.len() < MAX_LISTED);
            match self.harmed.iter_mut().find(|file| file.path == *path) {
                Some(file) if file.condition < condition => {
                    (file.condition, file.write) = (condition, write);
                }
                None if has_room => {
                    self.harmed.push(HarmedFile { path: path.clone(), condition, write })
                }
                _ => {}
            }
        }
        if self.error.is_none() {
            self.error.clone_from(&verdict.error);
        }
        if verdict.is_lossy {
            self.lossy_after.get_or_insert(write);
        }
        if verdict.is_unfixable || verdict.error.is_some() {
            self.unfixable_after.get_or_insert(write);
        }
    }

    /// Finds the write at fault for each finding of the last state. It is seldom the one that opens
    /// the window: a call passes through damaged states even when it is right.
    fn trace(&mut self, run: &[&State]) {
        let Some(end) = run.last() else { return };
        for fault in end.verdict.faults.iter().take(MAX_TRACED) {
            let with_it = run.iter().rev().take_while(|&&state| has_fault(&[state], fault));
            let since = with_it.last().map_or(self.last, |state| state.point.write);
            let earlier = self.findings.iter().position(|seen| seen.fault.is_like(fault));
            let first = earlier.map_or(since, |at| self.findings.remove(at).first);
            let (fault, last) = (fault.clone(), self.last);
            self.findings.push(SeenFault { fault, first, last, stays_since: Some(since) });
        }
    }
}
