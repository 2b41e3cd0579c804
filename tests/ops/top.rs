use super::*;
use std::path::PathBuf;

/// A tmux server of the test's own, with one 80x24 window.
struct Terminal(PathBuf);

impl Terminal {
    fn command(&self) -> Command {
        let mut command = Command::new("tmux");
        command
            .env_remove("TMUX")
            .env("LC_ALL", "C.UTF-8")
            .args(["-u", "-f", "/dev/null", "-S"])
            .arg(&self.0);
        command
    }

    fn tmux(&self, words: &[&str]) -> String {
        succeeds(self.command().args(words))
    }

    #[track_caller]
    fn showing(&self, text: &str) -> String {
        let mut screen = String::new();
        eventually(&format!("the screen shows {text:?}"), || {
            screen = self.tmux(&["capture-pane", "-p"]);
            screen.contains(text)
        });
        screen
    }
}

impl Drop for Terminal {
    fn drop(&mut self) {
        let _ = self.command().arg("kill-server").output();
    }
}

#[test]
fn top_fits_a_small_terminal_follows_the_pool_and_leaves_cleanly() {
    let pool = Pool::mounted_with_room(24 * MIB, "cache=256M");
    let terminal = Terminal(pool.scratch("tmux"));
    let script = "\"$0\" top -d 0.1 \"$1\"; echo \"left with $?\"; exec sleep 60";
    let start = ["new-session", "-d", "-x", "80", "-y", "24", "sh", "-c", script, env!("CARGO_BIN_EXE_cmfs")];
    succeeds(terminal.command().args(start).arg(&pool.mountpoint));
    assert_mentions(&terminal.showing("0-0 of 0"), &["healthy", "disk2.img", "room for"]);

    let song = wav(MBIT / 2, 12);
    let paths: Vec<_> = (0..30).map(|number| pool.store(format!("song{number:02}.wav"), &song)).collect();
    let _viewers: Vec<_> = paths.iter().map(|path| Viewer::start(path, MBIT / 2).unwrap()).collect();
    terminal.showing("30 streams");
    let screen = terminal.showing("of 30");
    assert_mentions(
        &screen,
        &["PROGRAM", "CLASS", "MBIT/S", "BUFFER", "FROM", "LATE", "ERRORS", "song00.wav", " 0.5 "],
    );
    assert!(!screen.contains("song29.wav"), "{screen}");

    terminal.tmux(&["send-keys", "End"]);
    terminal.showing("song29.wav");
    terminal.tmux(&["send-keys", "s"]);
    terminal.showing("order: buffer");
    terminal.tmux(&["resize-window", "-x", "12", "-y", "3"]);
    eventually("the frame shrinks", || terminal.tmux(&["capture-pane", "-p"]).starts_with("pool"));
    terminal.tmux(&["resize-window", "-x", "80", "-y", "24"]);
    terminal.tmux(&["send-keys", "q"]);
    assert!(!terminal.showing("left with 0").contains("PROGRAM"));
}
