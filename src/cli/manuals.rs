//! Writes the man pages and shell completions for a package, from the grammar in `args`.

use std::path::Path;
use std::{fs, io};

use clap::CommandFactory;
use clap_complete::Shell;

use super::Verdict;
use super::args::{Pbfs, PbfsRepair};
use crate::control::{Failure, Outcome};

/// Lays them out below `share` as Debian does below `/usr/share`.
pub(super) fn write(share: &Path) -> Outcome<Verdict> {
    // In this order, since `pbfs repair` and `pbfs-repair` share a page, which is to be the program's.
    [Pbfs::command(), PbfsRepair::command()]
        .into_iter()
        .try_for_each(|command| write_for(command, share))
        .map_err(|error| Failure::new(format!("cannot write to {}: {error}", share.display())))?;
    Ok(Verdict::Good)
}

fn write_for(mut command: clap::Command, share: &Path) -> io::Result<()> {
    let name = command.get_name().to_owned();
    let pages = share.join("man/man1");
    fs::create_dir_all(&pages)?;
    clap_mangen::generate_to(command.clone(), pages)?;
    for (shell, dir, file) in [
        (Shell::Bash, "bash-completion/completions", name.clone()),
        (Shell::Zsh, "zsh/vendor-completions", format!("_{name}")),
        (Shell::Fish, "fish/vendor_completions.d", format!("{name}.fish")),
    ] {
        let mut script = Vec::new();
        clap_complete::generate(shell, &mut command, &name, &mut script);
        fs::create_dir_all(share.join(dir))?;
        fs::write(share.join(dir).join(file), script)?;
    }
    Ok(())
}
