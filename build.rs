//! Sets `cfg(fuse)` if the mounts are wanted and the target can have them. A feature alone cannot
//! say that, and a plain `cargo install` must work on Windows and macOS too.

use std::env::var;

fn main() {
    println!("cargo::rerun-if-changed=build.rs");
    println!("cargo::rustc-check-cfg=cfg(fuse)");
    // The same targets as those for which Cargo.toml has fuser.
    let is_apple = var("CARGO_CFG_TARGET_VENDOR").is_ok_and(|vendor| vendor == "apple");
    if var("CARGO_FEATURE_MOUNT").is_ok() && var("CARGO_CFG_UNIX").is_ok() && !is_apple {
        println!("cargo::rustc-cfg=fuse");
    }
}
