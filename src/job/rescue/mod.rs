//! Getting back all that a medium still holds, whatever became of its volumes. It only reads.
//!
//! One pass finds boot sectors, directories and the starts of files ([`scan`]). From those come the
//! volumes, present and old ([`volumes`]). The files that have chains are checked by their
//! content ([`verify`]), and those that have none are placed in what is left
//! ([`crate::recover::unchained`]). What no entry names is carved ([`carve`]).

mod advice;
mod carve;
mod carved_volume;
mod copy_log;
mod copying;
mod counterfeit;
mod data_area;
mod destination;
mod examine;
mod limit;
mod listing;
mod marking;
mod page;
mod placing;
mod playable;
mod recordings;
mod references;
mod report;
mod save;
mod scan;
mod search;
mod select;
mod source;
mod stream_parts;
mod tidy;
mod valid_length;
mod verify;
mod videos;
mod volumes;

pub use advice::is_formatted_over;
pub use destination::{PAGE, REPORT, check_destination};
pub use limit::ReachedLimit;
pub use listing::{Rescued, Totals};
pub use references::GivenReference;
pub use search::Rescue;
pub use source::{Origin, Source};
