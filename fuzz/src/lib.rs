//! Every target is the same but for its name; `src/fuzzing` of the main crate has what they do.

/// Defines the target that is named like its binary, and writes its seeds when it starts.
#[macro_export]
macro_rules! target {
    () => {
        libfuzzer_sys::fuzz_target!(
            init: dufs_tools::fuzzing::write_seeds(env!("CARGO_BIN_NAME")).expect("seeds"),
            |input: &[u8]| dufs_tools::fuzzing::run(env!("CARGO_BIN_NAME"), input)
        );
    };
}
