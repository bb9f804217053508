//! Seeded tests that run on every format and dialect, in memory.
//!
//! `DUFS_TEST_ROUNDS=N` multiplies the number of random trials, and `DUFS_TEST_KEEP=DIR` saves the
//! images that fail.

mod counting;
mod damage;
mod editing;
mod layers;
#[cfg(fuse)]
mod mounted;
mod planning;
mod power;
mod properties;
mod resizing;
mod sample;
mod simulator;
mod sweep;
mod tables;
mod teaching;
mod teaching_losses;
mod truth;
mod xv6_labs;

use sample::Recipe;
pub use sample::content_of;
pub use teaching::codes;

fn rounds(usual: u64) -> std::ops::Range<u64> {
    let factor = std::env::var("DUFS_TEST_ROUNDS").ok().and_then(|text| text.parse().ok());
    0..usual * factor.unwrap_or(1)
}

/// Declares every test for each recipe: format, dialect, image size and unit size.
macro_rules! recipes {
    ($($name:ident: $format:literal, $dialect:expr, $size:expr, $unit:expr;)*) => {
        const RECIPES: &[Recipe] = &[$($name::RECIPE),*];

        $(mod $name {
            use super::*;

            pub const RECIPE: Recipe =
                Recipe { format: $format, dialect: $dialect, size: $size, unit_size: $unit };

            #[test]
            fn every_field_damaged_in_eight_ways_is_repaired() {
                sweep::run(&RECIPE);
            }

            #[test]
            fn random_damage_ends_clean_or_is_declined() {
                damage::run(&RECIPE);
            }

            #[test]
            fn any_choice_of_fixes_for_destroyed_sectors_does_no_harm() {
                properties::run(&RECIPE);
            }

            #[test]
            fn random_edits_match_a_model() {
                editing::run(&RECIPE);
            }

            #[test]
            fn power_cuts_lose_nothing() {
                power::cut_every_job(&RECIPE);
            }

            #[test]
            #[cfg(fuse)]
            fn random_calls_on_a_mount_match_a_model() {
                mounted::match_a_model(&RECIPE);
            }

            #[test]
            #[cfg(fuse)]
            fn power_cuts_under_a_mount_leave_the_last_batch_or_the_next() {
                mounted::survive_power_cuts(&RECIPE);
            }

            #[test]
            fn a_failed_write_leaves_a_job_that_can_be_finished() {
                power::fail_every_write(&RECIPE);
            }
        })*
    };
}

recipes! {
    dufs: "dufs", None, 48 << 10, Some(128);
    fat12: "fat12", None, 96 << 10, Some(512);
    fat16: "fat16", None, 4400 << 10, Some(1024);
    fat32: "fat32", None, 34 << 20, Some(512);
    exfat: "exfat", None, 1 << 20, Some(512);
    blockfat_plain: "blockfat", Some("plain"), 96 << 10, Some(512);
    blockfat_counted: "blockfat", Some("counted"), 96 << 10, Some(512);
    treefs: "treefs", None, 96 << 10, None;
    inodefs_table: "inodefs", Some("table"), 512 << 10, None;
    inodefs_overlay: "inodefs", Some("overlay"), 512 << 10, None;
    xv6_riscv: "xv6", Some("riscv"), 256 << 10, None;
    xv6_x86: "xv6", Some("x86"), 256 << 10, None;
    xv6_large_files: "xv6", Some("x86,large-files"), 256 << 10, None;
    xv6_log_at_end: "xv6", Some("log-at-end,log=10"), 256 << 10, None;
    xv6_no_log: "xv6", Some("no-log"), 256 << 10, None;
}

#[test]
fn every_format_has_a_recipe() {
    for name in crate::format::names() {
        assert!(RECIPES.iter().any(|recipe| recipe.format == name), "{name}");
    }
}

#[test]
fn every_byte_of_every_format_has_a_name() {
    for recipe in RECIPES {
        let analysis = recipe.open(&recipe.sample());
        let (mut at, end) = (0, analysis.device.len().min(96 << 10));
        while at < end {
            let structure = analysis.describe(at);
            assert!(structure.span.contains(at) && !structure.name.is_empty(), "{recipe:?} {at}");
            let covers = |at| structure.fields.is_empty() || structure.field_at(at).is_some();
            assert!((at..structure.span.end().min(end)).all(covers), "{recipe:?} {structure:?}");
            at = structure.span.end();
        }
    }
}

#[test]
fn a_volume_without_its_header_is_not_taken_for_another_format() {
    for recipe in RECIPES {
        let sample = recipe.sample();
        for len in [512, 1024, 2048, 4096, 16_384] {
            let mut image = crate::device::Overlay::new(sample.clone());
            image.zero(crate::device::Span::new(0, len));
            let found = crate::format::detect(&image).map(|(format, _)| format.names);
            assert!(
                found.is_none_or(|names| names.contains(&recipe.format)),
                "{recipe:?}, {len}: {found:?}"
            );
        }
    }
}

#[test]
fn random_bytes_are_no_format() {
    for seed in rounds(200) {
        let bytes = sample::noise(seed, 1 + seed as usize * 331 % 70_000);
        assert!(crate::format::detect(&crate::device::Memory(bytes)).is_none(), "seed {seed}");
    }
}
