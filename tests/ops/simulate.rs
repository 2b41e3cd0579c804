//! `cmfs simulate`, as a user runs it.

use crate::common::{cmfs, fails, json, succeeds, write_wav};
use std::fs;
use std::process::Command;

fn simulate(arguments: &str) -> Command {
    let mut command = cmfs();
    command.arg("simulate").args(arguments.split_whitespace());
    command
}

#[test]
fn compares_policies_in_a_table_json_and_a_plot() {
    let arguments =
        "--disks 1 --rate 80Mbit --viewers 5,30 --admission auto,none --arrive-over 10 --duration 1m";
    let scratch = tempfile::tempdir().unwrap();
    let plot = scratch.path().join("plot.svg");
    let report = json(simulate(arguments).arg("--json").arg("--svg").arg(&plot));
    let count = |run: usize, key: &str| report["runs"][run][key].as_u64().unwrap();
    assert_eq!((count(0, "clean"), count(2, "clean")), (5, 5));
    assert!(count(1, "refused") > 10 && count(1, "clean") == count(1, "admitted"), "{report}");
    assert!(count(3, "refused") == 0 && count(3, "stalls") > 0, "{report}");
    assert_eq!(report, json(simulate(arguments).arg("--json")));
    assert!(fs::read_to_string(plot).unwrap().contains(">none</text>"));
    let table = succeeds(&mut simulate(arguments));
    assert!(table.contains(&format!("auto, 30 offered: {} refused", count(1, "refused"))), "{table}");
}

#[test]
fn parity_is_shown_healthy_and_with_a_disk_dying() {
    let arguments = "--parity 1 --disks 4 --rate 80Mbit --viewers 70 --arrive-over 20 --duration 1m";
    let count = |report: &serde_json::Value, runs: &str, key: &str| report[runs][0][key].as_u64().unwrap();
    let full = json(simulate(arguments).arg("--json"));
    assert_eq!((full["disk_dies_s"].as_f64(), count(&full, "runs", "stalls")), (Some(40.0), 0));
    let forecast = count(&full, "degraded_runs", "forecast");
    assert!(forecast > 0 && count(&full, "degraded_runs", "stalls") > 0, "{full}");
    let table = succeeds(&mut simulate(arguments));
    for shown in ["parity: 1", "dies after 40 s", &format!("status had said {forecast}")] {
        assert!(table.contains(shown), "{table}");
    }

    let reserved = json(simulate(arguments).args(["--json", "--reserve-disks", "1"]));
    assert_eq!(["forecast", "postponed", "stalls"].map(|key| count(&reserved, "degraded_runs", key)), [0; 3]);
}

#[test]
fn a_trace_or_a_media_file_sets_the_titles_rate() {
    let scratch = tempfile::tempdir().unwrap();
    let (trace, media) = (scratch.path().join("trace.txt"), scratch.path().join("song.wav"));
    fs::write(&trace, "bytes\r\n1048576\r\n3145728\r\n").unwrap();
    write_wav(&media, 1 << 19, 4);
    let small = "--viewers 2 --title-length 20 --arrive-over 1 --duration 10";
    for (flag, path, total) in [("--trace", &trace, "80 MiB"), ("--media", &media, "20 MiB")] {
        let table = succeeds(simulate(small).arg(flag).arg(path));
        assert!(table.contains(&format!("Titles: 2, {total} in all")), "{table}");
    }
    fs::write(&trace, "1000\n1,500\n").unwrap();
    let message = fails(simulate(small).arg("--trace").arg(&trace));
    assert!(message.contains("trace.txt: line 2: \"1,500\""), "{message}");
}

#[test]
fn a_doubt_about_a_trace_is_a_warning() {
    let scratch = tempfile::tempdir().unwrap();
    let trace = scratch.path().join("trace.txt");
    fs::write(&trace, "1000\n\n1500\n").unwrap();
    let output = simulate("--viewers 1 --duration 2 --trace").arg(&trace).output().unwrap();
    let message = String::from_utf8_lossy(&output.stderr);
    assert!(output.status.success() && message.contains("trace.txt: line 2: "), "{message}");
}

#[test]
fn defaults_give_way_to_what_was_typed() {
    for (arguments, shown) in [
        ("--duration 20s", "lasts 20 s"),
        ("--duration 2 --copies 4", "Disks: 4 of"),
        ("--duration 2 --disk-size 20G", "Titles: 12,"),
        ("--duration 2 --disk-size 1G --titles 9", "Titles: 9,"),
        ("--duration 2 --titles 2000 --title-length 1s", "Titles: 2000,"),
    ] {
        let table = succeeds(&mut simulate(arguments));
        assert!(table.contains(shown), "{arguments}: {table}");
    }
}

#[test]
fn an_impossible_scenario_is_refused_with_its_remedy() {
    for (arguments, remedy) in [
        ("--disks 2 --copies 3", "raise --disks"),
        ("--disk-size 1G --titles 9 --title-length 1h", "larger disks"),
        ("--duration 10s --arrive-over 11s", "--arrive-over"),
        ("--disks 2 --parity 2", "raise --disks"),
        ("--parity 1 --copies 2", "cannot be used with"),
        ("--copies 1 --disk-dies 10", "--parity 1"),
        ("--duration 10 --disk-dies 10", "earlier"),
        ("--watch soon", "like 90s"),
        ("--titles 100000 --title-length 30d", "lower --titles"),
        ("spac --disks 2", "cannot be used with"),
    ] {
        let message = fails(&mut simulate(arguments));
        assert!(message.contains(remedy), "{arguments}: {message}");
    }
}

#[test]
fn a_paper_is_repeated_by_name() {
    let report = json(&mut simulate("nerjes --json"));
    let figures = report["figures"].as_array().unwrap();
    assert!(figures.len() >= 7 && figures.iter().all(|figure| figure["verdict"] != "misses"), "{report}");
}
