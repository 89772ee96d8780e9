//! The manual says what the program does.

use std::path::Path;

use crate::harness::World;

#[test]
fn the_command_reference_is_that_of_the_parser() {
    let generated = World::new(15).ok("pgthaw reference");
    let is_current = generated == include_str!("../docs/commands.md").trim_end();
    assert!(is_current, "run: cargo run -- reference > docs/commands.md");
}

#[test]
fn completions_and_man_pages_know_the_options() {
    let world = World::new(15);
    let typed = "COMP_WORDS=(pgthaw fuse --mnt); COMP_CWORD=2; _pgthaw pgthaw --mnt fuse; echo $COMPREPLY";
    assert_eq!(world.ok(&format!("set +eu; source <(pgthaw completions bash); {typed}")), "--mnt-path");
    world.ok(r"pgthaw reference --man .; grep -qF 'mnt\-path' pgthaw-fuse.1; test -s pgthaw-clone-create.1");
}

#[test]
fn the_commands_for_getting_started_work_as_written() {
    let blocks = include_str!("../docs/getting-started.md").split("```sh\n").skip(1);
    let script: String = blocks.map(|block| block.split_once("```").unwrap().0).collect();
    let world = World::new(16);
    // Naming the servers has them stopped, should the script fail.
    for directory in ["tour/data", "tour/mnt", "tour/restored"] {
        world.server(directory);
    }
    let said = world.ok(&format!("unset PGUSER PGHOST PGDATABASE BACKUP_PATH\n{script}"));
    assert_eq!(said.lines().filter(|line| *line == "1001").count(), 3, "{said}");
    assert!(world.mounts().is_empty());
}

#[test]
fn every_link_leads_to_a_file_and_the_readme_to_every_page() {
    let root = Path::new(env!("CARGO_MANIFEST_DIR"));
    let pages: Vec<_> =
        std::fs::read_dir(root.join("docs")).unwrap().map(|page| page.unwrap().path()).collect();
    let readme = std::fs::read_to_string(root.join("README.md")).unwrap();
    for page in &pages {
        assert!(readme.contains(page.strip_prefix(root).unwrap().to_str().unwrap()), "{page:?}");
    }
    for page in pages.iter().chain([&root.join("README.md")]) {
        for link in std::fs::read_to_string(page).unwrap().split("](").skip(1) {
            let target = link.split([')', '#']).next().unwrap();
            assert!(
                target.contains("://") || page.with_file_name("").join(target).exists(),
                "{page:?}: {target}"
            );
        }
    }
}
