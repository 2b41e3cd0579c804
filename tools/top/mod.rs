//! `cmfs top`.

mod view;

use crate::control::Client;
use anyhow::Result;
use ratatui::DefaultTerminal;
use ratatui::crossterm::event::{self, Event, KeyCode, KeyEvent, KeyModifiers};
use ratatui::widgets::Paragraph;
use std::io::IsTerminal;
use std::path::PathBuf;
use std::process::ExitCode;
use std::sync::Arc;
use std::sync::atomic::{AtomicBool, Ordering};
use std::time::{Duration, Instant};
use view::View;

const PLAIN_WIDTH: usize = 100;
/// A signal does not interrupt the wait for a key, so the wait times out this often to check for one.
const SIGNAL_CHECK: Duration = Duration::from_millis(250);

/// Watch the disks and every stream, live
#[derive(clap::Args)]
#[command(after_help = "Keys:
  q quits, s changes the order, and the arrows, PgUp, PgDn, Home and End scroll

Example:
  cmfs top /srv/media")]
pub struct Args {
    /// Seconds between updates
    #[arg(short = 'd', long, value_name = "SECONDS", default_value = "1", value_parser = interval)]
    interval: Duration,
    /// Print one frame as plain text; the default when the output is not a terminal
    #[arg(long)]
    once: bool,
    /// The pool's mountpoint, or any path in it
    mountpoint: PathBuf,
}

fn interval(text: &str) -> Result<Duration, &'static str> {
    let seconds = text.parse().ok().filter(|seconds| (0.1..=3600.0).contains(seconds));
    seconds.map(Duration::from_secs_f64).ok_or("give a number of seconds from 0.1 to 3600")
}

pub fn run(args: Args) -> Result<ExitCode> {
    let client = Client::connect(&args.mountpoint)?;
    let mut view = View::new(client.status()?);
    if args.once || !std::io::stdout().is_terminal() {
        for line in view.lines(PLAIN_WIDTH, None) {
            println!("{}", line.to_string().trim_end());
        }
        return Ok(ExitCode::SUCCESS);
    }
    let signalled = Arc::new(AtomicBool::new(false));
    for signal in [libc::SIGTERM, libc::SIGINT] {
        signal_hook::flag::register(signal, signalled.clone())?;
    }
    let outcome = ratatui::try_init()
        .map_err(Into::into)
        .and_then(|mut terminal| watch(&mut terminal, &client, view, args.interval, &signalled));
    ratatui::restore();
    outcome.map(|()| ExitCode::SUCCESS)
}

fn watch(
    terminal: &mut DefaultTerminal, client: &Client, mut view: View, interval: Duration,
    signalled: &AtomicBool,
) -> Result<()> {
    let mut due = Instant::now() + interval;
    while !signalled.load(Ordering::Relaxed) {
        terminal.draw(|frame| {
            let area = frame.area();
            frame
                .render_widget(Paragraph::new(view.lines(area.width.into(), Some(area.height.into()))), area);
        })?;
        if event::poll(due.saturating_duration_since(Instant::now()).min(SIGNAL_CHECK))?
            && let Event::Key(key) = event::read()?
            && !obey(&mut view, key)
        {
            break;
        }
        if Instant::now() >= due {
            view.update(client.status()?);
            due = Instant::now() + interval;
        }
    }
    Ok(())
}

/// Returns whether to go on.
fn obey(view: &mut View, key: KeyEvent) -> bool {
    match key.code {
        KeyCode::Char('q') | KeyCode::Esc => return false,
        KeyCode::Char('c') if key.modifiers.contains(KeyModifiers::CONTROL) => return false,
        KeyCode::Char('s') => view.next_order(),
        KeyCode::Down | KeyCode::Char('j') => view.scroll(1),
        KeyCode::Up | KeyCode::Char('k') => view.scroll(-1),
        KeyCode::PageDown | KeyCode::Char(' ') => view.scroll(view.page()),
        KeyCode::PageUp => view.scroll(-view.page()),
        KeyCode::End => view.scroll(isize::MAX),
        KeyCode::Home => view.scroll(isize::MIN),
        _ => {}
    }
    true
}
