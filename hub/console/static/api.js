const STORED_KEY = "signalhub-admin-key";

export class KeyRefused extends Error {}

/** The key is kept for as long as the tab, and goes nowhere but the Authorization header. */
export const adminKey = {
  get: () => sessionStorage.getItem(STORED_KEY),
  /** @param {string} key */
  set: (key) => sessionStorage.setItem(STORED_KEY, key),
  forget: () => sessionStorage.removeItem(STORED_KEY),
};

/**
 * @template Answer
 * @param {string} path
 * @param {Record<string, string>} [query]
 * @param {unknown} [body] makes it a POST
 * @returns {Promise<Answer>}
 */
export async function call(path, query, body) {
  const key = adminKey.get() ?? "";
  if (/[^\x20-\x7e]/.test(key)) throw new KeyRefused(); // it would not fit in a header
  const response = await fetch(`api/v1/${path}?${new URLSearchParams(query)}`, {
    method: body ? "POST" : "GET",
    headers: { Authorization: `Bearer ${key}` },
    body: body ? JSON.stringify(body) : null,
    signal: AbortSignal.timeout(5000),
  });
  if (response.status === 401) throw new KeyRefused("The admin key was refused.");
  const answer = await response.json();
  if (!response.ok) throw new Error(answer.message);
  return answer;
}
