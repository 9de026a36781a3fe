// Finds the changes between two declaration files that stop users' code from compiling.
//
// The compiler's own assignability will not do. It lets an optional member vanish and a method's
// parameter narrow, and it never takes one class with private members for another. So both versions are
// walked side by side from their exports, keeping track of which way values go: what users are given may
// narrow or gain members, and what they give may widen or gain optional ones.
import { current, load } from "./versions.mjs";

const { API, ModifierFlags, SymbolFlags, TypeFlags } = await load(current, "typescript/sync");

/** @import { Checker, Signature, Symbol as Name, Type } from "../../../client/js/node_modules/typescript/dist/api/sync/api.js" */
/** @typedef {"to users" | "from users"} Flow */

/** @type {(flow: Flow) => Flow} */
const reverse = (flow) => (flow === "to users" ? "from users" : "to users");
/** @type {(type: Type) => readonly Type[]} */
const alternatives = (type) => (type.isUnionType() ? type.getTypes() : [type]);
/** @type {(type: Type) => boolean} */
const hasMembers = (type) => type.isObjectType() || type.isIntersectionType();
/** @type {(type: Type) => boolean} */
const isClass = (type) => !!((type.getSymbol()?.flags ?? 0) & SymbolFlags.Class);
/** @type {(member: Name) => boolean} */
const isOptional = (member) => !!(member.flags & SymbolFlags.Optional);
/** @type {(type: Type) => Map<string, Name>} */
const publicMembers = (type) =>
  new Map(
    type
      .getProperties()
      .filter(({ name }) => !name.includes("#") && name !== "prototype")
      .filter(
        (m) => !((m.valueDeclaration?.resolve()?.modifierFlags ?? 0) & ModifierFlags.NonPublicAccessibilityModifier),
      )
      .map((member) => [member.name, member]),
  );

class Comparison {
  /** @type {Map<string, string[]>} The breaks in each pair of types that has been met. */
  #met = new Map();
  /** @type {Set<number>} The released types among them. */
  #reached = new Set();

  /** @param {Checker} checker */
  constructor(checker) {
    this.checker = checker;
  }

  /** @type {(before: Name, after: Name) => string[]} */
  modules(before, after) {
    const { checker } = this;
    const [old, now] = [before, after].map((module) => {
      const names = checker.getExportsOfModule(module);
      return new Map(names.map((n) => [n.name, n.flags & SymbolFlags.Alias ? checker.getAliasedSymbol(n) : n]));
    });
    const breaks = old.size ? [] : ["the release seems to export nothing"];
    // Values come first, as they show which way the types are used.
    for (const meaning of [SymbolFlags.Value, SymbolFlags.Type]) {
      for (const [name, was] of [...old].filter(([, symbol]) => symbol.flags & meaning)) {
        const is = now.get(name);
        if (!is || !(is.flags & meaning)) breaks.push(`${name} is not exported`);
        else if (meaning === SymbolFlags.Value) breaks.push(...this.#values(was, is, "to users", name));
        else breaks.push(...this.#declared(was, is, name));
      }
    }
    return [...new Set(breaks)];
  }

  /** @type {(before: Name, after: Name, flow: Flow, path: string) => string[]} */
  #values(before, after, flow, path) {
    return this.#types(this.checker.getTypeOfSymbol(before), this.checker.getTypeOfSymbol(after), flow, path);
  }

  /** @type {(before: Name, after: Name, path: string) => string[]} */
  #declared(before, after, path) {
    const [was, is] = [before, after].map((name) => this.checker.getDeclaredTypeOfSymbol(name));
    const [had, has] = [was, is].map((type) => (type.isClassOrInterface() ? type.getTypeParameters() : []));
    const needed = (/** @type {typeof had} */ all) => all.filter((p) => !this.checker.getDefaultFromTypeParameter(p));
    if (has.length < had.length || needed(has).length > needed(had).length)
      return [`${path} has other type parameters`];
    return this.#reached.has(was.id) ? [] : this.#types(was, is, "to users", path);
  }

  /** @type {(before: Type, after: Type, flow: Flow, path: string) => string[]} */
  #types(before, after, flow, path) {
    this.#reached.add(before.id);
    const key = `${before.id} ${after.id} ${flow}`;
    if (before.id === after.id) return [];
    if (!this.#met.has(key)) {
      this.#met.set(key, []); // a type may hold itself
      this.#met.set(key, this.#unions(before, after, flow, path));
    }
    return this.#met.get(key) ?? [];
  }

  /** Each alternative that can be given must fit one that is taken.
   * @type {(before: Type, after: Type, flow: Flow, path: string) => string[]} */
  #unions(before, after, flow, path) {
    const { checker } = this;
    if (before.isIndexedAccessType() && after.isIndexedAccessType()) {
      return this.#types(before.getObjectType(), after.getObjectType(), flow, path);
    }
    const [was, is] = [before, after].map((type) =>
      type.isTypeParameter() ? (checker.getBaseConstraintOfType(type) ?? checker.getUnknownType()) : type,
    );
    const [given, taken] = flow === "to users" ? [is, was] : [was, is];
    if (taken.flags & (TypeFlags.Any | TypeFlags.Unknown | TypeFlags.Void)) return [];
    const changed = `${path} has changed from ${checker.typeToString(was)} to ${checker.typeToString(is)}`;
    return alternatives(given).flatMap((one) => {
      const candidates = hasMembers(one) ? alternatives(taken).filter(hasMembers) : [];
      if (!candidates.length) return checker.isTypeAssignableTo(one, taken) ? [] : [changed];
      const tries = candidates.map((other) =>
        flow === "to users" ? this.#objects(other, one, flow, path) : this.#objects(one, other, flow, path),
      );
      return tries.sort((a, b) => a.length - b.length)[0];
    });
  }

  /** @type {(before: Type, after: Type, flow: Flow, path: string) => string[]} */
  #objects(before, after, flow, path) {
    const { checker } = this;
    this.#reached.add(before.id);
    if (before.id === after.id) return [];
    if (before.isTypeReference() && after.isTypeReference() && before.getTarget().id === after.getTarget().id) {
      const now = checker.getTypeArguments(after); // of a Promise, an array or the like
      return checker.getTypeArguments(before).flatMap((type, i) => this.#types(type, now[i], flow, path));
    }
    // Users can only give back the instances that they were given.
    if (isClass(before) && flow === "from users") return this.#types(before, after, "to users", path);
    const [was, is] = [before, after].map((type) => type.getStringIndexType());
    return [
      ...this.#members(before, after, flow, path),
      ...this.#overloads(before.getCallSignatures(), after.getCallSignatures(), flow, path),
      ...this.#overloads(before.getConstructSignatures(), after.getConstructSignatures(), flow, `new ${path}`),
      ...(was && is ? this.#types(was, is, flow, `${path}[…]`) : was ? [`${path} does not take any name`] : []),
    ];
  }

  /** @type {(before: Type, after: Type, flow: Flow, path: string) => string[]} */
  #members(before, after, flow, path) {
    const [old, now] = [before, after].map(publicMembers);
    const breaks = [...old].flatMap(([name, was]) => {
      const is = now.get(name);
      if (!is) return [`${path}.${name} is gone`];
      if (this.checker.isReadonlySymbol(is) && !this.checker.isReadonlySymbol(was))
        return [`${path}.${name} is read-only`];
      return this.#values(was, is, flow, `${path}.${name}`);
    });
    for (const [name, is] of flow === "from users" ? now : []) {
      const was = old.get(name);
      if (!isOptional(is) && (!was || isOptional(was))) breaks.push(`${path}.${name} is required`);
    }
    return breaks;
  }

  /** @type {(before: readonly Signature[], after: readonly Signature[], flow: Flow, path: string) => string[]} */
  #overloads(before, after, flow, path) {
    return before.flatMap((was) => {
      const tries = after.map((is) => this.#signatures(was, is, flow, path));
      return tries.sort((a, b) => a.length - b.length)[0] ?? [`${path} cannot be called`];
    });
  }

  /** @type {(before: Signature, after: Signature, flow: Flow, path: string) => string[]} */
  #signatures(before, after, flow, path) {
    const [old, now] = [before, after].map((signature) => signature.getParameters());
    const [needed, needs] = [old, now].map(
      (all) =>
        all
          .map((parameter) => parameter.valueDeclaration?.resolve())
          .filter((node) => !node?.dotDotDotToken && !(node && this.checker.isOptionalParameter(node))).length,
    );
    const breaks = old.flatMap((was, i) => {
      const place = `${path}(${was.name})`;
      return now[i] ? this.#values(was, now[i], reverse(flow), place) : [`${place} is gone`];
    });
    // A function of the users may ignore the arguments that are new.
    if (flow === "to users" && needs > needed) breaks.push(`${path} needs more arguments`);
    return [...breaks, ...this.#types(before.getReturnType(), after.getReturnType(), flow, `${path}()`)];
  }
}

/**
 * Returns, for each pair of a released and a current declaration file, a sentence for each break.
 * @param {[string, string][]} pairs
 * @returns {string[][]}
 */
export function findBreaks(pairs) {
  const api = new API();
  try {
    const { options } = api.parseCommandLine(["--strict", "--module", "nodenext", "--lib", "esnext,dom"]);
    const program = api.createProgram(pairs.flat(), options);
    const faults = program.getSemanticDiagnostics(pairs.flat());
    if (faults.length) throw new Error(`The declarations do not compile: ${JSON.stringify(faults)}`);
    const { checker } = program.getProject();
    return pairs.map((files) => new Comparison(checker).modules(...checker.getSymbolOfSourceFile(files)));
  } finally {
    api.close();
  }
}
