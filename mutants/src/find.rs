//! Finding the places in a source file where a small wrong change can be made.
//!
//! The changes are those of cargo-mutants, and the removal of a statement.

use std::ops::Range;

use syn::spanned::Spanned;
use syn::visit::{self, Visit};
use syn::{
    Attribute, BinOp, Block, Expr, GenericArgument, PathArguments, ReturnType, Signature, Stmt,
    Type, UnOp,
};

/// Calls that only tell the simulator something.
const PROBES: [&str; 3] = ["reach", "sometimes", "self_checks"];

/// How the mutants of one place go behind the switch.
#[derive(Clone, Debug)]
pub enum Form {
    /// Each mutant is another expression.
    Expression,
    /// Each mutant is another operator in place of the one in this range.
    Comparison(Range<usize>),
    /// Each mutant is a value to return at once. The place is the function's opening brace.
    Body,
    Statement,
    /// The place is the pattern of an arm with no guard.
    Arm,
}

#[derive(Clone, Debug)]
pub struct Place {
    pub range: Range<usize>,
    pub form: Form,
    pub function: String,
    /// Each mutant's code, and its description.
    pub mutants: Vec<(String, String)>,
}

pub fn places(source: &str) -> syn::Result<Vec<Place>> {
    let mut finder = Finder { source, function: None, places: Vec::new() };
    finder.visit_file(&syn::parse_file(source)?);
    Ok(finder.places)
}

struct Finder<'s> {
    source: &'s str,
    function: Option<String>,
    places: Vec<Place>,
}

fn range(node: &impl Spanned) -> Range<usize> {
    node.span().byte_range()
}

/// Whether the campaigns' build leaves it out.
fn is_left_out(attributes: &[Attribute]) -> bool {
    attributes.iter().filter(|it| it.path().is_ident("cfg")).any(|attribute| {
        attribute.meta.require_list().is_ok_and(|list| !list.tokens.to_string().starts_with("not"))
    })
}

fn binds(expr: &Expr) -> bool {
    match expr {
        Expr::Binary(chain) => binds(&chain.left) || binds(&chain.right),
        other => matches!(other, Expr::Let(_)),
    }
}

fn is_probe(expr: &Expr) -> bool {
    match expr {
        Expr::MethodCall(call) => {
            PROBES.iter().any(|probe| call.method.to_string().starts_with(probe))
        }
        Expr::If(branch) => {
            let probes = |stmt: &Stmt| matches!(stmt, Stmt::Expr(expr, _) if is_probe(expr));
            let only_probes =
                branch.else_branch.is_none() && branch.then_branch.stmts.iter().all(probes);
            only_probes || is_probe(&branch.cond)
        }
        _ => false,
    }
}

fn other_operators(operator: &str) -> &'static [&'static str] {
    match operator {
        "==" => &["!="],
        "!=" => &["=="],
        "<" => &["==", ">", "<="],
        ">" => &["==", "<", ">="],
        "<=" => &[">"],
        ">=" => &["<"],
        "&&" => &["||"],
        "||" => &["&&"],
        "+" => &["-", "*"],
        "-" | "*" => &["+", "/"],
        "/" => &["%", "*"],
        "%" => &["/", "+"],
        "<<" => &[">>"],
        ">>" => &["<<"],
        "&" => &["|", "^"],
        "|" => &["&", "^"],
        "^" => &["|", "&"],
        "+=" => &["-=", "*="],
        "-=" | "*=" => &["+=", "/="],
        "|=" | "^=" => &["&="],
        "&=" => &["|="],
        "<<=" => &[">>="],
        ">>=" => &["<<="],
        _ => &[],
    }
}

/// Values that a function might wrongly return. The compiler weeds out those that do not fit.
fn values(kind: &Type) -> Vec<String> {
    let owned = |all: &[&str]| all.iter().map(|&it| it.to_owned()).collect();
    let last = match kind {
        Type::Path(path) => path.path.segments.last(),
        Type::Tuple(tuple) if tuple.elems.is_empty() => return owned(&["()"]),
        Type::ImplTrait(_) | Type::Never(_) => return Vec::new(),
        _ => None,
    };
    let Some(last) = last else { return owned(&["Default::default()"]) };
    let inner = |wrapper: &str| match &last.arguments {
        PathArguments::AngleBracketed(list) => match list.args.first() {
            Some(GenericArgument::Type(kind)) => {
                values(kind).iter().map(|value| format!("{wrapper}({value})")).collect()
            }
            _ => Vec::new(),
        },
        _ => Vec::new(),
    };
    match last.ident.to_string().as_str() {
        "bool" => owned(&["true", "false"]),
        "u8" | "u16" | "u32" | "u64" | "u128" | "usize" => owned(&["0", "1"]),
        "Result" => inner("Ok"),
        "Option" => [owned(&["None"]), inner("Some")].concat(),
        _ => owned(&["Default::default()"]),
    }
}

impl Finder<'_> {
    fn text(&self, node: &impl Spanned) -> &str {
        &self.source[range(node)]
    }

    /// The start of a node's text, on one line.
    fn quote(&self, node: &impl Spanned) -> String {
        let words: Vec<_> = self.text(node).split_whitespace().collect();
        format!("`{}`", words.join(" ").chars().take(90).collect::<String>())
    }

    fn add(&mut self, range: Range<usize>, form: Form, mutants: Vec<(String, String)>) {
        if let Some(function) = self.function.clone().filter(|_| !mutants.is_empty()) {
            self.places.push(Place { range, form, function, mutants });
        }
    }

    fn function(&mut self, attributes: &[Attribute], signature: &Signature, body: &Block) {
        let is_test = attributes.iter().any(|it| it.path().is_ident("test"));
        if is_test
            || is_left_out(attributes)
            || signature.constness.is_some()
            || signature.ident == "fmt"
        {
            return;
        }
        let outer = self.function.replace(signature.ident.to_string());
        let values = match &signature.output {
            ReturnType::Default => vec!["()".to_owned()],
            ReturnType::Type(_, kind) => values(kind),
        };
        let is_other =
            |value: &String| !body.stmts.is_empty() && self.text(&body.stmts[0]) != value;
        let described = |value: String| (value.clone(), format!("return {value}"));
        let mutants = values.into_iter().filter(is_other).map(described).collect();
        self.add(body.brace_token.span.open().byte_range(), Form::Body, mutants);
        self.visit_block(body);
        self.function = outer;
    }

    fn binary(&mut self, binary: &syn::ExprBinary) {
        let (left, right, operator) =
            (self.text(&binary.left), self.text(&binary.right), self.text(&binary.op));
        let compares = matches!(
            binary.op,
            BinOp::Eq(_) | BinOp::Ne(_) | BinOp::Lt(_) | BinOp::Le(_) | BinOp::Gt(_) | BinOp::Ge(_)
        );
        let mutant = |&other: &&str| {
            let code =
                if compares { other.to_owned() } else { format!("({left}) {other} ({right})") };
            (code, format!("{other} for {operator} in {}", self.quote(binary)))
        };
        let mutants = other_operators(operator).iter().map(mutant).collect();
        let form = if compares { Form::Comparison(range(&binary.op)) } else { Form::Expression };
        self.add(range(binary), form, mutants);
    }

    fn arms(&mut self, arms: &[syn::Arm]) {
        let has_wildcard = arms.last().is_some_and(|arm| matches!(arm.pat, syn::Pat::Wild(_)));
        for arm in arms.iter().filter(|arm| !is_left_out(&arm.attrs)) {
            match &arm.guard {
                Some((_, guard)) if !binds(guard) => {
                    let mutant =
                        |to: &str| (to.to_owned(), format!("{to} for {}", self.quote(guard)));
                    self.add(range(guard), Form::Expression, ["true", "false"].map(mutant).into());
                }
                None if has_wildcard && !matches!(arm.pat, syn::Pat::Wild(_)) => {
                    let mutant =
                        (String::new(), format!("remove the arm {}", self.quote(&arm.pat)));
                    self.add(range(&arm.pat), Form::Arm, vec![mutant]);
                }
                _ => {}
            }
        }
    }
}

impl Visit<'_> for Finder<'_> {
    fn visit_item(&mut self, item: &syn::Item) {
        match item {
            syn::Item::Fn(it) => self.function(&it.attrs, &it.sig, &it.block),
            syn::Item::Mod(syn::ItemMod { attrs, .. })
            | syn::Item::Impl(syn::ItemImpl { attrs, .. })
            | syn::Item::Trait(syn::ItemTrait { attrs, .. })
                if !is_left_out(attrs) =>
            {
                visit::visit_item(self, item);
            }
            _ => {}
        }
    }

    fn visit_impl_item_fn(&mut self, it: &syn::ImplItemFn) {
        self.function(&it.attrs, &it.sig, &it.block);
    }

    fn visit_trait_item_fn(&mut self, it: &syn::TraitItemFn) {
        it.default.iter().for_each(|body| self.function(&it.attrs, &it.sig, body));
    }

    fn visit_type(&mut self, _: &Type) {}

    fn visit_arm(&mut self, arm: &syn::Arm) {
        if !is_left_out(&arm.attrs) {
            visit::visit_arm(self, arm);
        }
    }

    fn visit_stmt(&mut self, stmt: &Stmt) {
        if let Stmt::Expr(expr, Some(_)) = stmt
            && matches!(expr, Expr::Call(_) | Expr::MethodCall(_) | Expr::Try(_) | Expr::Assign(_))
            && !is_probe(expr)
            && !self.text(expr).starts_with("drop(")
        {
            let mutant = (String::new(), format!("remove {}", self.quote(expr)));
            self.add(range(stmt), Form::Statement, vec![mutant]);
        }
        visit::visit_stmt(self, stmt);
    }

    fn visit_expr(&mut self, expr: &Expr) {
        match expr {
            _ if is_probe(expr) => return,
            Expr::Repeat(repeat) => return self.visit_expr(&repeat.expr),
            Expr::Binary(binary) if !binds(expr) => self.binary(binary),
            Expr::Unary(unary) if matches!(unary.op, UnOp::Not(_) | UnOp::Neg(_)) => {
                let what = format!("remove the {} of {}", self.text(&unary.op), self.quote(expr));
                let mutant = (self.text(&unary.expr).to_owned(), what);
                self.add(range(expr), Form::Expression, vec![mutant]);
            }
            Expr::Match(it) => self.arms(&it.arms),
            _ => {}
        }
        visit::visit_expr(self, expr);
    }
}
