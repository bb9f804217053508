//! The changes that make the copies of the table agree.

use crate::device::{Overlay, Shared, Span};
use crate::model::Action;

pub struct TableEdits {
    /// The volume with the changes so far.
    pub image: Overlay,
    pub actions: Vec<Action>,
    /// The parts of the finding's message, and of its fix's summary.
    pub faults: Vec<String>,
    pub remedies: Vec<String>,
    pub first_wrong: Option<Span>,
}

impl TableEdits {
    pub fn new(device: &Shared) -> Self {
        let (actions, faults, remedies, first_wrong) = Default::default();
        Self { image: Overlay::new(device.clone()), actions, faults, remedies, first_wrong }
    }

    pub fn write(&mut self, at: u64, bytes: &[u8]) {
        self.image.write(at, bytes);
        self.actions.push(Action::Write { at, bytes: bytes.to_vec() });
    }

    /// Copying instead of writing keeps the plan small when a whole table is replaced.
    pub fn copy(&mut self, source: Span, at: u64) {
        self.image.copy(source, at);
        match self.actions.last_mut() {
            Some(Action::Copy { from, to })
                if from.end() == source.start && *to + from.len == at =>
            {
                from.len += source.len;
            }
            _ => self.actions.push(Action::Copy { from: source, to: at }),
        }
    }
}
