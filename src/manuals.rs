//! `tagline manuals`: man pages and shell completions, made from the command line's own definition.

use std::path::{Path, PathBuf};
use std::{fs, io};

use clap::{Command, CommandFactory};
use clap_complete::Shell;
use clap_mangen::Man;

use crate::Cli;
use crate::failure::Failure;

/// Where each shell looks, below a folder such as /usr/local/share.
const COMPLETIONS: [(Shell, &str); 3] = [
    (Shell::Bash, "bash-completion/completions/tagline"),
    (Shell::Fish, "fish/vendor_completions.d/tagline.fish"),
    (Shell::Zsh, "zsh/site-functions/_tagline"),
];

const CLOSING_SECTIONS: &str = r#".SH "EXIT STATUS"
0 for success, 1 for a check that fails or a fault while running, and 2 for bad input.
.SH "SEE ALSO"
The manual, which the Debian package puts in \fI/usr/share/doc/tagline\fR. Start with \fIREADME.md\fR.
"#;

/// Write the man pages, and completions for bash, fish and zsh
#[derive(clap::Args)]
pub struct Args {
    /// The folder that holds man/ and the shells' folders, such as /usr/local/share
    #[arg(value_name = "DIR", value_hint = clap::ValueHint::DirPath)]
    folder: PathBuf,
}

pub fn run(Args { folder }: Args) -> Result<(), Failure> {
    for (shell, path) in COMPLETIONS {
        write(&folder.join(path), |script| {
            clap_complete::generate(shell, &mut Cli::command(), "tagline", script);
            Ok(())
        })?;
    }
    let mut command = Cli::command().disable_help_subcommand(true);
    command.build();
    write_pages(&command, &folder.join("man/man1"))
}

fn write_pages(command: &Command, folder: &Path) -> Result<(), Failure> {
    let page = Man::new(command.clone()).source(concat!("tagline ", env!("CARGO_PKG_VERSION")));
    write(&folder.join(page.get_filename()), |text| {
        page.render(text).map(|()| text.extend(CLOSING_SECTIONS.as_bytes()))
    })?;
    command.get_subcommands().try_for_each(|command| write_pages(command, folder))
}

fn write(path: &Path, render: impl FnOnce(&mut Vec<u8>) -> io::Result<()>) -> Result<(), Failure> {
    let mut content = Vec::new();
    render(&mut content)
        .and_then(|()| path.parent().map_or(Ok(()), fs::create_dir_all))
        .and_then(|()| fs::write(path, content))
        .map_err(|error| Failure::Fault(format!("cannot write {}: {error}", path.display())))
}
