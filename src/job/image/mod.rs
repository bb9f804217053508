//! What the front ends open: an [`Image`], perhaps locked for writing, and an [`OpenVolume`] of it.

mod locked;
mod logged;
pub(super) mod losses;
mod nearby;
mod read_only;
mod volume;

#[cfg(test)]
pub use locked::apply_batches;
pub use locked::{LockedImage, undo};
pub use logged::Logged;
pub use nearby::images_in;
pub use read_only::{Image, source_failed, unfinished_job};
pub use volume::OpenVolume;
