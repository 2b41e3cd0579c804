use super::*;

#[test]
fn hostile_names_stay_text_everywhere() {
    let address = format!("127.0.0.1:{}", free_port());
    let pool = small_pool("a\"} 1 \\", &format!("metrics={address}"));
    let stem = "\x1b[2J\u{9b}\u{202e}\nFORGED 1\r";
    let program = pool.scratch("\x1b]0;\x07\nFORGED");
    std::os::unix::fs::symlink("/bin/sh", &program).unwrap();
    let open = |path: String, then: &str| {
        let mut command = Command::new(&program);
        command.args(["-c", &format!("exec 3<\"$0\" && {then}")]).arg(pool.path(path));
        command
    };
    pool.store(format!("{stem}.wav"), &wav(MBIT, 20));
    let _player = Running::spawn(&mut open(format!("{stem}.wav"), "exec sleep 60"));
    eventually("the player shows", || succeeds(&mut on(&pool, &["top"])).contains(r"\u{1b}]0"));
    let admitted = open_until_refused(&pool, stem);
    fails(&mut open(format!("{stem}{}.wav", admitted.len()), "true"));
    eventually("the refusal is logged", || pool.log().contains("FORGED"));

    let hostile = pool.path(format!("{stem}.wav"));
    let with_names = [
        succeeds(&mut on(&pool, &["status"])),
        succeeds(&mut on(&pool, &["status", "--json"])),
        succeeds(&mut on(&pool, &["top"])),
        succeeds(cmfs().arg("get").arg(&hostile)),
        fails(cmfs().args(["set", "--copies", "9"]).arg(&hostile)),
        fails(cmfs().arg("status").arg(pool.path(stem))),
        fails(on(&pool, &["disk", "remove"]).arg(stem)),
        pool.log(),
    ];
    for text in with_names {
        assert_mentions(&text, &["FORGED"]);
        assert!(!text.contains(|c: char| (c.is_control() && c != '\n') || c == '\u{202e}'), "{text:?}");
        assert!(!text.contains("\nFORGED"), "{text:?}");
    }
    let page = metrics::checked_page(&pool, &address);
    assert!(!page.contains("FORGED"), "{page}");
}
