import { causedBy } from "./errors.js";

/** Returns `value` as JSON. It throws if JSON would drop or change a part of it, other than through `toJSON`. */
export function encode(value: unknown): string {
  try {
    return JSON.stringify(value, check);
  } catch (error) {
    throw causedBy(error, "invalid_message", "Send plain JSON, with bytes as base64");
  }
}

function check(this: Record<string, unknown>, key: string, value: unknown): unknown {
  const given = this[key]; // as it was before `toJSON`, which a Buffer has
  const kind = {}.toString.call(ArrayBuffer.isView(given) ? given : value).slice(8, -1);
  // NaN, Infinity and an invalid Date would all become null, and so would undefined in an array.
  if (kind === "Number" || given instanceof Date) {
    if (Number.isFinite(Number(given)) || Number.isFinite(value)) return value;
    throw new TypeError(`"${key}" is ${given}`);
  }
  if (kind === "Undefined" ? !Array.isArray(this) : /^(Object|Array|String|Boolean|Null)$/.test(kind)) return value;
  throw new TypeError(`"${key}" is ${kind}`);
}
