//! Checks that imports point down the tables in `docs/architecture.md`.

use std::fs;
use std::path::{Path, PathBuf};

/// For each row of the table whose first heading is `heading`, the names in its first column.
fn layers(heading: &str) -> Vec<Vec<&'static str>> {
    let lines = include_str!("../docs/architecture.md").lines();
    let rows = lines
        .skip_while(|line| !line.starts_with(&format!("| {heading} |")))
        .skip(2)
        .take_while(|line| line.starts_with('|'));
    let name =
        |path: &'static str| path.trim_start_matches("src/").trim_end_matches('/').trim_end_matches(".rs");
    rows.map(|row| row.split('|').nth(1).unwrap().split('`').skip(1).step_by(2).map(name).collect()).collect()
}

/// The files at or below `path`, but for tests.
fn sources(path: &Path) -> Vec<PathBuf> {
    match fs::read_dir(path) {
        _ if path.file_stem().is_some_and(|name| name == "tests") => Vec::new(),
        Ok(entries) => entries.flat_map(|entry| sources(&entry.unwrap().path())).collect(),
        Err(_) => Vec::from_iter(Some(path.with_extension("rs")).filter(|file| file.exists())),
    }
}

/// `prefixes` are the ways in which a file can name a sibling of its module.
fn assert_downward(parent: &str, layers: &[Vec<&str>], prefixes: impl Fn(&Path) -> &'static [&'static str]) {
    assert!(layers.len() > 5, "the table was not found");
    for (row, module) in
        layers.iter().enumerate().skip(1).flat_map(|(row, names)| names.iter().map(move |name| (row, name)))
    {
        let files = sources(&Path::new(env!("CARGO_MANIFEST_DIR")).join(parent).join(module));
        assert!(!files.is_empty(), "there is no {parent}/{module}");
        for file in files {
            let text = fs::read_to_string(&file).unwrap();
            let code = text.split("#[cfg(test)]\nmod tests {").next().unwrap();
            for upward in layers[..row]
                .concat()
                .iter()
                .flat_map(|above| prefixes(&file).iter().map(move |prefix| format!("{prefix}{above}::")))
            {
                assert!(!code.contains(&upward), "{} imports {upward}", file.display());
            }
        }
    }
}

#[test]
fn modules_import_only_those_below_them() {
    assert_downward("src", &layers("Folder"), |_| &["crate::"]);
}

#[test]
fn components_import_only_those_below_them() {
    let prefixes =
        |file: &Path| if file.ends_with("mod.rs") { &["volume::", "super::"][..] } else { &["volume::"] };
    assert_downward("src/volume", &layers("Component"), prefixes);
}
