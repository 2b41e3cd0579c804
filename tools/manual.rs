//! `cmfs manual`: man pages, completions and the reference page, all from the command definitions.

use super::{Command, HELPERS};
use crate::text::printable_path;
use anyhow::{Context, Result};
use clap::CommandFactory;
use clap_complete::Shell;
use std::fmt::Write;
use std::path::{Path, PathBuf};
use std::process::ExitCode;

const COMPLETIONS: [(Shell, &str); 3] = [
    (Shell::Bash, "bash-completion/completions/cmfs"),
    (Shell::Zsh, "zsh/site-functions/_cmfs"),
    (Shell::Fish, "fish/vendor_completions.d/cmfs.fish"),
];
const REFERENCE_WIDTH: usize = 110;

/// Write the man pages, the shell completions and a reference page
#[derive(clap::Args)]
#[command(after_help = "Example:\n  cmfs manual ~/.local/share")]
pub struct Args {
    /// Where to put man/, bash-completion/, zsh/, fish/ and doc/
    directory: PathBuf,
}

pub fn run(Args { directory }: Args) -> Result<ExitCode> {
    for (shell, name) in COMPLETIONS {
        let mut script = Vec::new();
        clap_complete::generate(shell, &mut Command::command(), "cmfs", &mut script);
        save(&directory.join(name), &script)?;
    }
    for command in every_command() {
        let name = command.get_display_name().unwrap_or("cmfs").to_owned();
        let page = man_page(command)?;
        save(&directory.join(format!("man/man8/{name}.8")), &page)?;
        if let Some(helper) = name.strip_prefix("cmfs-").filter(|name| HELPERS.contains(name)) {
            save(&directory.join(format!("man/man8/{helper}.cmfs.8")), &page)?;
        }
    }
    save(&directory.join("doc/cmfs/reference.md"), reference()?.as_bytes())?;
    Ok(ExitCode::SUCCESS)
}

fn save(path: &Path, contents: &[u8]) -> Result<()> {
    let made = path.parent().map_or(Ok(()), std::fs::create_dir_all);
    made.and_then(|()| std::fs::write(path, contents))
        .with_context(|| format!("cannot write {}", printable_path(path)))
}

/// `cmfs` and its subcommands, each before its own.
fn every_command() -> Vec<clap::Command> {
    fn flatten(command: &clap::Command) -> Vec<clap::Command> {
        let below = command.get_subcommands().filter(|below| !below.is_hide_set()).flat_map(flatten);
        std::iter::once(command.clone()).chain(below).collect()
    }
    let mut root = Command::command().disable_help_subcommand(true).term_width(REFERENCE_WIDTH);
    root.build();
    flatten(&root)
}

fn man_page(command: clap::Command) -> Result<Vec<u8>> {
    let notes = command.get_after_long_help().or(command.get_after_help()).map(ToString::to_string);
    let bare = command.after_help(None).after_long_help(None);
    let mut page = Vec::new();
    let source = concat!("cmfs ", env!("CARGO_PKG_VERSION"));
    clap_mangen::Man::new(bare).section("8").source(source).manual("cmfs manual").render(&mut page)?;
    // Examples and tables keep their lines, which roff would otherwise run together.
    page.extend(b".SH NOTES\n.nf\n");
    for line in notes.unwrap_or_default().lines() {
        page.extend(format!("\\&{}\n", line.replace('\\', "\\e").replace('-', "\\-")).bytes());
    }
    page.extend(b".fi\n");
    Ok(page)
}

fn reference() -> Result<String> {
    let mut page = String::from(include_str!("manual.md"));
    for mut command in every_command() {
        let help = command.render_long_help().to_string();
        writeln!(page, "\n## {}\n\n```text", command.get_bin_name().unwrap_or("cmfs"))?;
        for line in help.trim_end().lines() {
            writeln!(page, "{}", line.trim_end())?;
        }
        page.push_str("```\n");
    }
    Ok(page)
}
