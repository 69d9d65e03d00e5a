//! Finds which files of a crate each of its files imports from. Test code is left out.

use std::collections::{BTreeMap, BTreeSet};
use std::fs;
use std::path::Path;

use proc_macro2::{Delimiter, TokenStream, TokenTree};

/// The path of a module that has a file of its own, from the crate's root.
pub type Module = Vec<String>;

pub struct Imports(pub BTreeMap<Module, BTreeSet<Module>>);

impl Imports {
    pub fn read(source: &Path) -> Self {
        let mut named = BTreeMap::new();
        read_module(source, Module::new(), &mut named);
        // A path leads into the last module on it that has a file.
        let file_of = |path: &Module| {
            (0..=path.len()).rev().map(|len| path[..len].to_vec()).find(|it| named.contains_key(it))
        };
        let imported = |module: &Module, paths: &Vec<Module>| {
            paths.iter().filter_map(file_of).filter(|file| file != module).collect()
        };
        Self(named.iter().map(|(module, paths)| (module.clone(), imported(module, paths))).collect())
    }
}

/// Notes the paths that the module names, and does the same for the modules that it declares.
fn read_module(source: &Path, module: Module, named: &mut BTreeMap<Module, Vec<Module>>) {
    let stem = source.join(module.join("/"));
    let files = [stem.join("lib.rs"), stem.join("main.rs"), stem.join("mod.rs"), stem.with_extension("rs")];
    let text = files.iter().find_map(|file| fs::read_to_string(file).ok()).expect("each module has a file");
    let tokens = without_tests(text.parse().unwrap());
    let mut paths = Vec::new();
    find_paths(&tokens, &module, &mut paths);
    for declaration in tokens.windows(3).filter(|it| is(&it[0], "mod") && is(&it[2], ";")) {
        read_module(source, [&module[..], &[declaration[1].to_string()]].concat(), named);
    }
    named.insert(module, paths);
}

fn is(token: &TokenTree, text: &str) -> bool {
    !matches!(token, TokenTree::Group(_)) && token.to_string() == text
}

fn contents(token: &TokenTree, delimiter: Delimiter) -> Option<Vec<TokenTree>> {
    let TokenTree::Group(group) = token else { return None };
    (group.delimiter() == delimiter).then(|| group.stream().into_iter().collect())
}

/// Leaves out each item whose `cfg` attribute names `test`.
fn without_tests(stream: TokenStream) -> Vec<TokenTree> {
    let (mut kept, mut tokens) = (Vec::new(), stream.into_iter());
    while let Some(token) = tokens.next() {
        let attribute = contents(&token, Delimiter::Bracket).filter(|it| it.len() == 2 && is(&it[0], "cfg"));
        if attribute.is_some_and(|it| it[1].to_string().contains("test")) {
            tokens.find(|token| is(token, ";") || contents(token, Delimiter::Brace).is_some());
        } else {
            kept.push(token);
        }
    }
    kept
}

/// Collects the paths that begin with `crate`, `super` or `self`. Tokens are read, and not syntax, so that
/// the bodies of macros count too.
fn find_paths(tokens: &[TokenTree], module: &Module, paths: &mut Vec<Module>) {
    for (at, token) in tokens.iter().enumerate() {
        let follows = |text| at > 0 && is(&tokens[at - 1], text);
        let is_inside_a_path = at > 1 && follows(":") && is(&tokens[at - 2], ":");
        match token {
            // A visibility imports nothing.
            TokenTree::Group(_) if follows("pub") => {}
            TokenTree::Group(_) if is_inside_a_path => {}
            TokenTree::Group(group) => find_paths(&without_tests(group.stream()), module, paths),
            _ if ["crate", "super", "self"].iter().any(|root| is(token, root)) && !is_inside_a_path => {
                follow(&tokens[at..], module.clone(), paths);
            }
            _ => {}
        }
    }
}

/// Follows one path from `place`, through each branch of a `use` tree.
fn follow(tokens: &[TokenTree], mut place: Module, paths: &mut Vec<Module>) {
    let [first, rest @ ..] = tokens else { return };
    if let Some(branches) = contents(first, Delimiter::Brace) {
        return branches.split(|it| is(it, ",")).for_each(|branch| follow(branch, place.clone(), paths));
    }
    match first.to_string().as_str() {
        "crate" => place.clear(),
        "super" => drop(place.pop()),
        "self" => {}
        name => place.push(name.into()),
    }
    match rest {
        [one, two, rest @ ..] if is(one, ":") && is(two, ":") => follow(rest, place, paths),
        _ => paths.push(place),
    }
}
