//! The shape of the tree that docs/architecture.md describes, held against the source.

use std::fs;
use std::path::{Path, PathBuf};

/// A module may import only those before it.
const LAYERS: [&str; 14] = [
    "sys", "text", "error", "progress", "device", "model", "check", "recover", "editor", "format",
    "write", "job", "ui", "api",
];
const NOT_LAYERS: [&str; 4] = ["lib", "bin", "tests", "fuzzing"];
const HOST_CALLS: [&str; 5] = ["std::os::", "rustix::", "nix::", "signal_hook", "libc::"];

fn src() -> PathBuf {
    Path::new(env!("CARGO_MANIFEST_DIR")).join("src")
}

/// Each file of a layer with its code. Tests and comments are left out.
fn sources(layer: &str) -> Vec<(PathBuf, String)> {
    let mut pending = vec![src().join(layer), src().join(layer).with_extension("rs")];
    let mut files = Vec::new();
    while let Some(path) = pending.pop() {
        if !path.exists() || path.file_stem().unwrap() == "tests" {
            continue;
        }
        if path.is_dir() {
            pending.extend(fs::read_dir(path).unwrap().map(|entry| entry.unwrap().path()));
            continue;
        }
        let text = fs::read_to_string(&path).unwrap();
        let lines = text.lines().take_while(|&line| line != "mod tests {");
        let code: Vec<&str> = lines.filter(|line| !line.trim_start().starts_with("//")).collect();
        files.push((path, code.join("\n")));
    }
    assert!(!files.is_empty(), "there is no module {layer}");
    files
}

fn first_word(text: &str) -> &str {
    text.split(|c: char| !c.is_alphanumeric() && c != '_').next().unwrap()
}

/// The top-level modules that the code names, as `crate::a::b` or `crate::{a, b::{c, d}}`.
fn imports(code: &str) -> Vec<&str> {
    let mut modules = Vec::new();
    for rest in code.split("crate::").skip(1) {
        modules.push(first_word(rest));
        let mut depth = 0;
        for (at, c) in rest.char_indices() {
            depth += i32::from(c == '{') - i32::from(c == '}');
            if depth == 0 {
                break;
            }
            if depth == 1 && matches!(c, '{' | ',') {
                modules.push(first_word(rest[at + 1..].trim_start()));
            }
        }
    }
    modules.retain(|module| !module.is_empty());
    modules
}

#[test]
fn imports_are_found_in_groups_too() {
    let code = "use crate::{a, b::{c, d},\n e};\nlet x = crate::f::g(h, i);";
    assert_eq!(imports(code), ["a", "b", "e", "f"]);
}

#[test]
fn imports_run_one_way() {
    for (level, layer) in LAYERS.iter().enumerate() {
        for (path, code) in sources(layer) {
            for module in imports(&code) {
                // This also refuses the re-exports of lib.rs, which would hide the layer.
                assert!(LAYERS[..=level].contains(&module), "{} imports {module}", path.display());
            }
        }
    }
}

#[test]
fn only_sys_calls_the_host() {
    for (path, code) in LAYERS[1..].iter().flat_map(|layer| sources(layer)) {
        for call in HOST_CALLS {
            assert!(!code.contains(call), "{} uses {call}; move that to sys", path.display());
        }
    }
}

#[test]
fn every_module_is_a_layer_and_is_in_the_architecture() {
    let page = fs::read_to_string(src().join("../docs/architecture.md")).unwrap();
    for entry in fs::read_dir(src()).unwrap() {
        let path = entry.unwrap().path();
        let name = path.file_stem().unwrap().to_str().unwrap();
        assert!(LAYERS.contains(&name) || NOT_LAYERS.contains(&name), "{name} has no layer");
        assert!(name == "lib" || page.contains(&format!("`{name}`")), "{name} is not described");
    }
}

#[test]
fn the_source_files_that_the_architecture_names_exist() {
    let page = fs::read_to_string(src().join("../docs/architecture.md")).unwrap();
    let quoted = page.split('`').skip(1).step_by(2);
    for name in quoted.filter(|name| name.ends_with(".rs")) {
        assert!(src().join(name).exists(), "there is no src/{name}");
    }
}
