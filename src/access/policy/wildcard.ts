/** The patterns of a policy, in which `*` stands for any text and `?` for one character. */

/** It takes at most the product of the two lengths, where a regular expression could take exponential time. */
export function matchesWildcard(pattern: string, text: string): boolean {
  let [inPattern, inText] = [0, 0];
  let [starAt, resumeAt] = [-1, 0];
  while (inText < text.length) {
    const sign = pattern[inPattern];
    if (sign === "*") {
      starAt = inPattern++;
      if (inPattern === pattern.length) return true;
      resumeAt = inText;
    } else if (sign === "?" || sign === text[inText]) {
      inPattern++;
      inText += sign === "?" && (text.codePointAt(inText) as number) > 0xffff ? 2 : 1;
    } else if (starAt >= 0) {
      inPattern = starAt + 1;
      inText = ++resumeAt;
    } else {
      return false;
    }
  }
  while (pattern[inPattern] === "*") inPattern++;
  return inPattern === pattern.length;
}

// biome-ignore lint/suspicious/noTemplateCurlyInString: the policy language's own variable
export const USERNAME = "${aws:username}";

/** Puts the caller's name in place of the variable. Undefined if the pattern needs a name and there is none. */
export function withUsername(pattern: string, name: string | undefined): string | undefined {
  if (!pattern.includes(USERNAME)) return pattern;
  return name === undefined ? undefined : pattern.replaceAll(USERNAME, () => name);
}
