// All text reaches the page through these, as text.

/** @param {string} id */
export const element = (id) => /** @type {HTMLElement} */ (document.getElementById(id));

/** @param {string} id */
export const input = (id) => /** @type {HTMLInputElement} */ (element(id));

/**
 * @param {string} tag
 * @param {string} [className]
 * @param {string} [textContent]
 */
export const create = (tag, className = "", textContent = "") =>
  Object.assign(document.createElement(tag), { className, textContent });

/** @typedef {string | {text: string, className?: string, onclick?: () => unknown}} Cell A button, if it has onclick. */

/**
 * @param {HTMLTableCellElement} target
 * @param {Cell} cell
 */
function fill(target, cell) {
  const { text, className = "", onclick = null } = typeof cell === "string" ? { text: cell } : cell;
  const holder = onclick ? (target.querySelector("button") ?? target.appendChild(create("button"))) : target;
  if (holder.textContent !== text) holder.textContent = text;
  Object.assign(holder, { className, onclick, title: text });
}

/**
 * Brings a table up to date in place, so that the focus and any selection stay where they are.
 * @param {string} id
 * @param {[key: string, cells: Cell[]][]} rows
 */
export function showRows(id, rows) {
  const body = /** @type {HTMLTableSectionElement} */ (element(id));
  const wanted = new Set(rows.map(([key]) => key));
  for (const row of [...body.rows]) if (!wanted.has(row.dataset.key ?? "")) row.remove();
  rows.forEach(([key, cells], i) => {
    const row = body.rows[i]?.dataset.key === key ? body.rows[i] : body.insertRow(i);
    row.dataset.key = key;
    for (const [column, cell] of cells.entries()) fill(row.cells[column] ?? row.insertCell(), cell);
  });
  while (body.rows.length > rows.length) body.deleteRow(-1);
}

/** @param {number} ms */
export function duration(ms) {
  const seconds = Math.max(0, Math.ceil(ms / 1000));
  if (seconds >= 86_400) return `${Math.floor(seconds / 86_400)} d ${Math.floor(seconds / 3600) % 24} h`;
  return new Date(seconds * 1000).toISOString().slice(seconds < 3600 ? 14 : 11, 19);
}
