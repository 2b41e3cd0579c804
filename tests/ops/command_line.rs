use super::*;
use std::os::unix::process::CommandExt;

/// The words of every subcommand under `words`, and of `words` itself, each with its help.
fn helps(words: Vec<String>) -> Vec<(Vec<String>, String)> {
    let help = succeeds(cmfs().args(&words).arg("--help"));
    let listed =
        help.lines().skip_while(|line| *line != "Commands:").skip(1).take_while(|line| !line.is_empty());
    let names = listed.filter_map(|line| line.strip_prefix("  ")?.split(' ').next());
    let below = names.filter(|name| !["", "help"].contains(name));
    let mut all: Vec<_> = below.flat_map(|name| helps([&words[..], &[name.to_owned()]].concat())).collect();
    all.push((words, help));
    all
}

#[test]
fn every_help_has_an_example() {
    let all = helps(Vec::new());
    assert!(all.iter().any(|(words, _)| words == &["disk", "replace"]));
    for (words, help) in all {
        let examples = help.split_once("Example").map_or("", |(_, rest)| rest);
        assert!(examples.contains(&format!("cmfs {}", words.join(" "))), "{words:?} has no example:\n{help}");
    }
}

#[test]
fn helpers_are_chosen_by_the_name_of_the_program() {
    for helper in ["mkfs", "fsck", "mount"] {
        let name = format!("/sbin/{helper}.cmfs");
        assert_eq!(succeeds(cmfs().arg0(&name).arg("--help")), succeeds(cmfs().args([helper, "--help"])));
        assert_eq!(succeeds(cmfs().arg0(&name).arg("-V")), format!("cmfs {}\n", env!("CARGO_PKG_VERSION")));
    }
    let fsck = |word| cmfs().arg0("fsck.cmfs").arg(word).output().unwrap().status.code();
    assert_eq!((fsck("--no-such-flag"), fsck("/no/such/disk")), (Some(16), Some(8)));
}

#[test]
fn a_closed_pipe_is_no_panic() {
    let pool = Pool::mounted("");
    let (reader, writer) = std::io::pipe().unwrap();
    drop(reader);
    let output = on(&pool, &["status"]).stdout(writer).output().unwrap();
    assert_eq!(String::from_utf8_lossy(&output.stderr), "");
}

#[test]
fn the_reference_page_is_current() {
    let written = tempfile::tempdir().unwrap();
    succeeds(cmfs().arg("manual").arg(written.path()));
    let page = std::fs::read_to_string(written.path().join("doc/cmfs/reference.md")).unwrap();
    assert!(page == include_str!("../../docs/reference.md"), "run `make reference`");
}
