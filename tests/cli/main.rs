//! The three commands, driven as a user would.

// They need Unix. `.ci/cross` has them run the programs of other platforms.
#![cfg(unix)]
#![allow(clippy::unwrap_used, reason = "a test fails by panicking")]

mod common;

mod bad_input;
mod conditions;
mod containers;
mod copy;
mod corpus;
mod deleted;
mod devices;
mod diff;
mod edit;
mod exfat;
mod extract;
mod fat;
mod fat_boot;
mod fat_everyday;
mod fat_sectors;
mod fsck;
mod fsck_links;
mod inputs;
mod inspect;
mod library;
mod logs;
#[cfg(fuse)]
mod mount;
mod new_disks;
mod partitions;
mod photo;
mod pick;
mod platforms;
mod recordings;
mod relocate;
mod rescue;
mod rescue_many;
mod resize;
mod schema;
mod set;
mod shell;
mod tables;
mod teaching;
mod tui;
mod used_disks;
mod virtual_disks;
