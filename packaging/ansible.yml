# Rolls tfa out to Debian hosts. A second run changes nothing.
#
#     ansible-playbook -i INVENTORY ansible.yml -e '{"tfa_package": "tfa.deb", "tfa_people": ["alice"]}'
#
# Each person without a device gets an invitation, which lands in invitations/ beside this file.
# Hand it over by another way than their password. They register at their next login.
- name: Roll out tfa
  hosts: all
  become: true
  gather_facts: false
  vars:
    tfa_people: []
    tfa_services: [sshd, sudo]
    # Its members are never asked for a code, so it should hold Ansible's account alone.
    tfa_group: automation
    tfa_invitations: "{{ playbook_dir }}/invitations"

  tasks:
    - name: Find the account that Ansible logs in as
      become: false
      ansible.builtin.command: id -un
      register: tfa_login
      changed_when: false
      check_mode: false

    - name: Create the group that is not asked for a code
      ansible.builtin.group:
        name: "{{ tfa_group }}"

    - name: Add that account to the group
      ansible.builtin.user:
        name: "{{ tfa_login.stdout }}"
        groups: ["{{ tfa_group }}"]
        append: true

    - name: Copy the package
      ansible.builtin.copy:
        src: "{{ tfa_package }}"
        dest: /var/cache/tfa.deb
        mode: "0644"

    - name: Install the package
      ansible.builtin.apt:
        deb: /var/cache/tfa.deb

    - name: Look up each person
      ansible.builtin.command:
        argv: [tfactl, list, "{{ item }}", --json]
      loop: "{{ tfa_people }}"
      register: tfa_accounts
      changed_when: false

    - name: Invite those who have neither a device nor an open invitation
      ansible.builtin.command:
        argv: [tfactl, invite, "{{ item.user }}", --json]
      loop: "{{ tfa_accounts.results | map(attribute='stdout') | map('from_json') }}"
      when: item.devices == [] and item.invited_until is none
      register: tfa_invited
      no_log: true

    - name: Make a private directory for the invitations
      become: false
      delegate_to: localhost
      ansible.builtin.file:
        path: "{{ tfa_invitations }}"
        state: directory
        mode: "0700"

    - name: Save each invitation
      become: false
      delegate_to: localhost
      ansible.builtin.copy:
        content: "{{ item.code }}\n"
        dest: "{{ tfa_invitations }}/{{ item.user }}@{{ inventory_hostname }}"
        mode: "0600"
      loop: "{{ tfa_invited.results | select('changed') | map(attribute='stdout') | map('from_json') }}"
      no_log: true

    - name: Protect the services
      ansible.builtin.command:
        argv: "{{ ['tfactl', 'protect', '--except-group', tfa_group, '--yes', '--json'] + tfa_services }}"
      register: tfa_protect
      changed_when: tfa_protect.rc == 0 and (tfa_protect.stdout | from_json).changes != []

    - name: Drop the connection that was made before the change
      ansible.builtin.meta: reset_connection

    - name: Check that Ansible still gets in, and that the services ask for both factors
      ansible.builtin.command: tfactl recheck
      changed_when: false
