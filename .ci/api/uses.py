"""Writes Rust that uses each public item of a library exactly as the library declares it.

Every function is called with its declared types, every field is read as its type, every enum is
matched, and every trait implementation is required. Each use is one line.
"""

import re
from collections.abc import Iterator

from surface import Json, Library, is_hidden, is_public, variant
from syntax import Syntax, angled, declared_parameters, parameter_names

PRELUDE = """\
#![allow(warnings)]
use std::marker::PhantomData;
/// Gives a value's type in a form that no coercion applies to.
fn type_of<T: ?Sized>(_: &T) -> PhantomData<T> { PhantomData }
"""

# The compiler implements these by itself, and stable Rust cannot name them.
UNSTABLE_TRAITS = {"Freeze", "StructuralPartialEq", "TrivialClone", "UnsafeUnpin"}


class Uses:
    """The uses of one library, in `lines`. A `block` is rustdoc's JSON for an `impl` block."""

    def __init__(self, library: Library, syntax: Syntax) -> None:
        self.library, self.syntax = library, syntax
        self.lines: list[str] = []
        for path, item_id in library.exports.items():
            self.lines.append(f"use {path} as _;")
            item = library.item(item_id)
            if item:
                self.lines += [f"const _: () = {{ {use} }};" for use in self.of_item(path, item)]
        # Drops repeats: rustdoc lists an implementation under each type that it mentions.
        self.lines = list(dict.fromkeys(self.lines))

    def of_item(self, path: str, item: Json) -> Iterator[str]:
        """The uses of an item, its members and its implementations."""
        kind, inner = variant(item["inner"])
        match kind:
            case "module":
                pass
            case "function":
                yield self.signature(inner) + self.call(path, inner)
            case "constant":
                yield f"fn released() {{ {self.has_type(f'&{path}', inner['type'])} }}"
            case "type_alias":
                yield self.alias(path, inner)
            case "trait":
                for member in map(self.library.item, inner["items"]):
                    if "function" in member["inner"] and not is_hidden(member):
                        yield self.trait_method(path, inner, member)
                for block in map(self.library.item, inner["implementations"]):
                    yield from self.of_impl(block)
            case "struct" | "enum":
                yield self.destructure(path, item)
                for block in map(self.library.item, inner["impls"]):
                    yield from self.of_impl(block)
            case _:
                raise NotImplementedError(f"{path} is a {kind}")

    def of_impl(self, item: Json) -> Iterator[str]:
        """The uses of an `impl` block: of its trait, or if it has none, of its public members."""
        block = item and not is_hidden(item) and item["inner"]["impl"]
        if not block or block["blanket_impl"] or block["is_negative"]:
            return
        if not block["trait"]:
            for member in filter(is_public, map(self.library.item, block["items"])):
                yield self.member(block, member)
        elif self.library.definition(block["trait"]["id"])[-1] not in UNSTABLE_TRAITS:
            yield self.implementation(block)

    def signature(self, function: Json) -> str:
        """The function's signature, under the name `released`."""
        syntax, generics = self.syntax, function["generics"]
        inputs = ", ".join(f"{name}: {syntax.type(type_)}" for name, type_ in arguments(function))
        return (
            f"{'async ' * function['header']['is_async']}fn released{syntax.parameters(generics)}"
            f"({inputs}){syntax.output(function['sig']['output'])}{syntax.where(generics)}"
        )

    def call(self, path: str, function: Json) -> str:
        """A body for `signature(function)`, which passes its arguments to the one at `path`."""
        types = [
            p["name"] for p in declared_parameters(function["generics"]) if "type" in p["kind"]
        ]
        names = ", ".join(name for name, _ in arguments(function))
        turbofish = f"::{angled(types)}" if types else ""
        return f" {{ {path}{turbofish}({names}){'.await' * function['header']['is_async']} }}"

    def has_type(self, reference: str, type_: Json) -> str:
        """A statement that compiles only if `reference` refers to exactly that type."""
        return f"let _: PhantomData<{self.syntax.type(type_)}> = type_of({reference});"

    def alias(self, path: str, alias: Json) -> str:
        generics = alias["generics"]
        check = self.has_type("value", alias["type"])
        return (
            f"fn released{self.syntax.parameters(generics)}"
            f"(value: &{path}{parameter_names(generics)}) {{ {check} }}"
        )

    def trait_method(self, path: str, trait: Json, method: Json) -> str:
        generics, function = trait["generics"], method["inner"]["function"]
        bound = path + parameter_names(generics)
        call = self.call(f"<Self as {bound}>::{method['name']}", function)
        return (
            f"trait Use{self.syntax.parameters(generics)}: Sized + {bound}"
            f" {{ {self.signature(function)}{call} }}"
        )

    def extension(
        self, block: Json, supertraits: str, declaration: str = "", definition: str = ""
    ) -> str:
        """A new trait, `Use`, and its implementation for the type that the `impl` block is for.

        Another crate cannot add an `impl` block to the type, so this is the place where `Self` and
        elided lifetimes mean what they mean in the original. `declaration` is the body of the
        trait, and `definition` that of its implementation.
        """
        syntax, generics = self.syntax, block["generics"]
        parameters, where = syntax.parameters(generics), syntax.where(generics)
        return (
            f"trait Use{parameters}: {supertraits}{where} {{ {declaration} }} "
            f"impl{parameters} Use{parameter_names(generics)} for {syntax.type(block['for'])}"
            f"{where} {{ {definition} }}"
        )

    def member(self, block: Json, member: Json) -> str:
        """A use of a method or an associated constant."""
        path = f"Self::{member['name']}"
        kind, inner = variant(member["inner"])
        if kind == "function":
            signature, body = self.signature(inner), self.call(path, inner)
        else:
            signature, body = "fn released()", f" {{ {self.has_type(f'&{path}', inner['type'])} }}"
        # In a trait's declaration, `impl Trait` must capture `Self`.
        declaration = signature.replace("use<>", "use<Self>") + ";"
        return self.extension(block, "Sized", declaration, signature + body)

    def implementation(self, block: Json) -> str:
        """Code that compiles only if the block's trait and associated types are still there."""
        trait = self.syntax.path(block["trait"])
        types = [
            f"{member['name']} = {self.syntax.type(member['inner']['assoc_type']['type'])}"
            for member in map(self.library.item, block["items"])
            if "assoc_type" in member["inner"]
        ]
        if types:
            trait = (
                f"{trait[:-1]}, {angled(types)[1:]}" if trait[-1] == ">" else trait + angled(types)
            )
        # A supertrait cannot have elided lifetimes, so each is named `'any`.
        trait, elided = re.subn(r"'_|(?<=&)(?!')", "'any ", trait)
        return self.extension(block, f"Sized + for<'any> {trait}" if elided else f"Sized + {trait}")

    def destructure(self, path: str, item: Json) -> str:
        """A `match` on a struct or an enum, which checks the type of each public field.

        It has `..` or `_` only where private fields or #[non_exhaustive] call for them, so it stops
        compiling if any other type gains a field or a variant.
        """
        kind, inner = variant(item["inner"])
        if kind == "struct":
            arms = [self.arm(path, item)]
        else:
            variants = map(self.library.item, inner["variants"])
            arms = [self.arm(f"{path}::{one['name']}", one) for one in variants]
            arms += ["_ => {}"] * ("non_exhaustive" in item["attrs"])
        generics = inner["generics"]
        type_ = path + parameter_names(generics)
        return (
            f"fn released{self.syntax.parameters(generics)}(value: &{type_})"
            f"{self.syntax.where(generics)} {{ match value {{ {' '.join(arms)} }} }}"
        )

    def arm(self, path: str, item: Json) -> str:
        """The `match` arm for a struct or a variant."""
        kind, inner = variant(item["inner"])
        shape, content = variant(inner["kind"])
        ids = content if shape == "tuple" else content["fields"] if content else []
        fields = [self.library.item(field_id) for field_id in ids]
        visible = [field for field in fields if kind == "variant" or is_public(field)]
        patterns = [f"{field['name']}: field_{field['name']}" for field in visible]
        if len(visible) < len(fields) or "non_exhaustive" in item["attrs"]:
            patterns.append("..")
        checks = [self.has_type(f"field_{f['name']}", f["inner"]["struct_field"]) for f in visible]
        return f"{path} {{ {', '.join(patterns)} }} => {{ {' '.join(checks)} }}"


def arguments(function: Json) -> list[tuple[str, Json]]:
    """Each argument's name and type. The declared names may be patterns, so they are replaced."""
    inputs = enumerate(function["sig"]["inputs"])
    return [("self" if name == "self" else f"a{index}", type_) for index, (name, type_) in inputs]
