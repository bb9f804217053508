//! The three commands, and what they share: options, exit codes and the way they end.

pub mod edit;
pub mod exit;
pub mod fsck;
pub mod inspect;
mod options;
mod program;
mod waiting;

use options::VolumeArgs;
use program::{Done, Misuse, note, print, stdout_has_colour};
use waiting::{Interrupts, show_progress};
